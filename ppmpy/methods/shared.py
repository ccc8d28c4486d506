"""Names that all methods share, and that ``ppmpy.methods`` therefore offers too."""

from ppmpy.domain.boundaries import Adsorbing, Influx, Reservoir
from ppmpy.reactions.reaction import Reaction
from ppmpy.simulation.ensembles import ensemble
from ppmpy.stepping.step_warnings import StepWarning

__all__ = ["Adsorbing", "Influx", "Reaction", "Reservoir", "StepWarning", "ensemble"]
