from . import geometry, io, methods, nbody, operators, random, stepping
from .case.reader import load_case
from .domain.boundaries import Adsorbing, Dirichlet, Influx, Neumann, Reservoir
from .domain.box import Box
from .domain.topology import Topology
from .mesh.field import Field
from .mesh.mesh import Mesh
from .mesh.poisson import Poisson
from .mesh.stencils import stencil_kernel
from .particles.balance import Balancer
from .particles.bonds import Angles, Bonds
from .particles.kernels import angle_kernel, pair_kernel, particle_kernel
from .particles.mapping import Mapping
from .particles.neighbours import Neighbours
from .particles.particles import Particles
from .particles.queries import Search
from .reactions.reaction import Reaction
from .runtime.errors import InputError, RunError
from .runtime.jit.small_arrays import identity, matrix, vector
from .runtime.timers import timers
from .simulation.ensembles import ensemble
from .simulation.model.compartment import Compartment
from .simulation.model.model import Model
from .simulation.model.processes import Bleach, Boundary, Event, Transport
from .simulation.model.species import Species
from .simulation.simulation import Simulation
from .simulation.solver import Solver
from .simulation.triggers import At, Every, WallClock
from .workflows.run import prepare, run, steady

__version__: str

__all__ = [
    "Adsorbing",
    "Angles",
    "At",
    "Balancer",
    "Bleach",
    "Bonds",
    "Boundary",
    "Box",
    "Compartment",
    "Dirichlet",
    "Event",
    "Every",
    "Field",
    "Influx",
    "InputError",
    "Mapping",
    "Mesh",
    "Model",
    "Neighbours",
    "Neumann",
    "Particles",
    "Poisson",
    "Reaction",
    "Reservoir",
    "RunError",
    "Search",
    "Simulation",
    "Solver",
    "Species",
    "Topology",
    "Transport",
    "WallClock",
    "angle_kernel",
    "ensemble",
    "geometry",
    "identity",
    "io",
    "load_case",
    "matrix",
    "methods",
    "nbody",
    "operators",
    "pair_kernel",
    "particle_kernel",
    "prepare",
    "random",
    "run",
    "steady",
    "stencil_kernel",
    "stepping",
    "timers",
    "vector",
]
