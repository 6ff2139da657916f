"""The reproduction of the paper. `reproduce_paper.py` runs it."""
