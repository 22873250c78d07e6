"""Determinant Monte Carlo for one cone with a Hubbard interaction."""
