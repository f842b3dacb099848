"""Building blocks of linear algebra, which know nothing of orthogonality."""
