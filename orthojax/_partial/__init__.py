"""A few eigenpairs or singular triplets of a large matrix or operator."""
