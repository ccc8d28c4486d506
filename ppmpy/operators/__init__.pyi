from .derivative import Derivative
from .diffusion import Diffusion
from .field import evaluate
from .pse import PSE

__all__ = ["PSE", "Derivative", "Diffusion", "evaluate"]
