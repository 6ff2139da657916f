"""The levels, the preconditioner and the start: sketched (the paper's), folded, exact or direct."""
