"""What compiled code shares, and the small dense kernels. Importing any of these loads numba."""
