"""Who is measured. Each module offers `prepare(contender, operation, inputs)`."""
