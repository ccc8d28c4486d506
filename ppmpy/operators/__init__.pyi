from .lattice.diffusion import Diffusion
from .scattered.derivative import Derivative
from .scattered.field import evaluate
from .scattered.pse import PSE

__all__ = ["PSE", "Derivative", "Diffusion", "evaluate"]
