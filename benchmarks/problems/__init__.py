"""What is measured: cells, their inputs and their accuracy, in NumPy and SciPy alone."""
