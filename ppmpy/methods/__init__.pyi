from .brownian.advice import StepWarning
from .brownian.dynamics import Brownian
from .brownian.kinetics import Reaction
from .brownian.potentials import Potential
from .brownian.walls import Adsorbing
from .chemotaxis.cells import Chemotaxis
from .chemotaxis.chemical import MeshChemical
from .chemotaxis.green import GreenChemical
from .ensembles import ensemble
from .gradient.initial import InitialGradient
from .gradient.walk import GradientWalk
from .hybrid.coupling import Hybrid
from .hybrid.regions import Influx, Reservoir
from .p3m import P3M
from .random_walk import random_walk_step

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
