"""Kernels on frames: tall matrices with orthonormal columns."""
