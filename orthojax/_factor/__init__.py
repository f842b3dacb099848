"""Factorizations and the problems that they solve."""
