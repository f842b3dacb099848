"""Closed forms for real 2×2 and 3×3 matrices, written on their entries."""
