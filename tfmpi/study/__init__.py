"""From an input file to tasks, and from a sweep of tasks over the ranks to one HDF5 file."""
