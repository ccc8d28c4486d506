"""The box, its decomposition into subdomains, and their assignment to ranks."""

from ppmpy.domain.box import Box
from ppmpy.domain.topology import Topology

__all__ = ["Box", "Topology"]
