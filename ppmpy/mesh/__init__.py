"""The PETSc mesh: fields, interpolation to and from particles, remeshing and Poisson solves."""
