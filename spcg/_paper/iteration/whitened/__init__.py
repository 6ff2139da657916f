"""Stage II after a whitened read.

With the exact Hessian it is `refinement`. With a `folded` one it is PCG, which may end in a
`blind_step`.
"""
