"""Eliminates the largest factor of a table, whose block of the Hessian is diagonal.

`choice` says when. `means` takes its levels' means from the other columns, which leaves a small
problem for any plan. `fit` gets the levels' coefficients from that solution. A ridge, or the
minimum norm, concerns those coefficients too, and so is applied afterwards, by `penalty`.
"""
