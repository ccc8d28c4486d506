"""Long-range sums without a mesh: direct, Barnes-Hut and the fast multipole method."""

from ppmpy.nbody.kernels import Kernel
from ppmpy.nbody.queries import within
from ppmpy.nbody.sums import evaluate, potential

__all__ = ["Kernel", "evaluate", "potential", "within"]
