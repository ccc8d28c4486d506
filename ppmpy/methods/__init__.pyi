from .brownian.dynamics import Brownian
from .brownian.potentials import Potential
from .chemotaxis.cells import Chemotaxis
from .chemotaxis.chemical import MeshChemical
from .chemotaxis.green import GreenChemical
from .gradient.initial import InitialGradient
from .gradient.walk import GradientWalk
from .hybrid.coupling import Hybrid
from .p3m import P3M
from .random_walk import random_walk_step
from .shared import Adsorbing, Influx, Reaction, Reservoir, StepWarning, ensemble

__all__ = [
    "P3M",
    "Adsorbing",
    "Brownian",
    "Chemotaxis",
    "GradientWalk",
    "GreenChemical",
    "Hybrid",
    "Influx",
    "InitialGradient",
    "MeshChemical",
    "Potential",
    "Reaction",
    "Reservoir",
    "StepWarning",
    "ensemble",
    "random_walk_step",
]
