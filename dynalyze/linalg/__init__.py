"""Dense and sparse solves, and leading eigenvalues."""
