"""Sampling, and the maps between skew and orthogonal matrices."""
