"""Triangles, whitening, rank and the preconditioner: arrays in, arrays out."""
