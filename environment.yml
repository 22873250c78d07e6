name: tfmpi
channels:
  - conda-forge
dependencies:
  - python=3.12
  - mpich=4
  - mpi4py
  - petsc=3.24.*=complex*
  - slepc=3.24.*=complex*
  - petsc4py=3.24
  - slepc4py=3.24
  - h5py=*=mpi_mpich*
  - libblas=*=*openblas  # the solver would otherwise pick a generic BLIS, five times slower
  - numpy
  - scipy
  - matplotlib-base
  - pydantic
  - pandas
  - xarray
  - h5netcdf
  - tqdm
  - threadpoolctl
  - pip
  - hatchling
  - editables
  - pytest
  - pytest-timeout
  - hypothesis
  - ruff
  - mypy
