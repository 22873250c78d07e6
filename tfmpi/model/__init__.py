"""What is simulated: lattice, fields, gauge and schemes. NumPy and SciPy only."""
