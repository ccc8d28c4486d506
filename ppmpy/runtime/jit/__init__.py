"""Compiling with numba: the flags, the cache on disk, and the vector code."""

from ppmpy.runtime.jit.compile import FAST, jit

__all__ = ["FAST", "jit"]
