"""PETSc and SLEPc, and the SciPy fallback, behind one interface."""
