"""Random numbers that are the same on any rank count, from numpy and inside compiled kernels."""

from ppmpy.runtime.random import (
    child_id,
    child_ids,
    exponential,
    key,
    normal,
    normals,
    stream,
    uniform,
    uniforms,
)

__all__ = [
    "child_id",
    "child_ids",
    "exponential",
    "key",
    "normal",
    "normals",
    "stream",
    "uniform",
    "uniforms",
]
