"""The PETSc mesh: fields, interpolation to and from particles, remeshing and Poisson solves."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {"mesh": ["Mesh"], "field": ["Field"], "poisson": ["Poisson"], "sides": ["Dirichlet", "Neumann"]},
)
