from . import geometry, io, methods, nbody, operators, random, stepping
from .cli.run import run
from .domain.boundaries import Dirichlet, Neumann
from .domain.box import Box
from .domain.topology import Topology
from .mesh.field import Field
from .mesh.mesh import Mesh
from .mesh.poisson import Poisson
from .particles.balance import Balancer
from .particles.kernels import pair_kernel
from .particles.mapping import Mapping
from .particles.neighbours import Neighbours
from .particles.particles import Particles
from .particles.queries import Search
from .particles.values import vector
from .runtime.errors import InputError, RunError
from .runtime.timers import timers

__version__: str

__all__ = [
    "Balancer",
    "Box",
    "Dirichlet",
    "Field",
    "InputError",
    "Mapping",
    "Mesh",
    "Neighbours",
    "Neumann",
    "Particles",
    "Poisson",
    "RunError",
    "Search",
    "Topology",
    "geometry",
    "io",
    "methods",
    "nbody",
    "operators",
    "pair_kernel",
    "random",
    "run",
    "stepping",
    "timers",
    "vector",
]
