"""Loading, statistics and plots of results. No MPI."""
