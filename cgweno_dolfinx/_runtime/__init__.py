"""The installation, MPI, caches, and the versions of DOLFINx."""
