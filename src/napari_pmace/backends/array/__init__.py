"""The array back end: the solvers as they are written, in batches, on NumPy or torch."""
