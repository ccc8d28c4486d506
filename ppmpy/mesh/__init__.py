"""The PETSc mesh, interpolation, remeshing and Poisson solves."""
