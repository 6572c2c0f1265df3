# The FEniCS project's own build of DOLFINx. `./with-env` makes this environment, and then adds
# the package and its Python tools with pip.
name: cgweno
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # Solved together with DOLFINx, so that pip has no reason to replace their NumPy.
  - numba>=0.61
  - scipy>=1.11
  - pip
