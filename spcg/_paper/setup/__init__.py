"""The preconditioner, the start, and any subproblems of Stage I.

They come from stored sketches (`sketched`, the paper's), from the Gram matrix of a read
(`whitened`, the default), or from Householder QR (`direct`, whose back end all three share).
`checks` has what the first two have in common.
"""
