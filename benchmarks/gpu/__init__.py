"""Counting what a call would execute on an H100, with no GPU present."""
