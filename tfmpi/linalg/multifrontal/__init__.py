"""tfmpi's own sparse factorization, compiled by numba. Import it only when it is needed."""
