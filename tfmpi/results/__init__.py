"""The HDF5 result file: its layout, and reading, writing, growing and merging it."""
