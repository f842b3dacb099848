"""How to compute on a batch of matrices."""
