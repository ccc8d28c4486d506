"""The one value that users make themselves in a pair kernel."""

from ppmpy.runtime.jit.pair_values import vector

__all__ = ["vector"]
