"""Differential operators on particles."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "compact": ["CompactExchange"],
        "derivative": ["Derivative"],
        "field": ["evaluate"],
        "membrane": ["MembraneExchange"],
        "pse": ["PSE"],
        "pse_compartment": ["kernel_exchange"],
        "tensor": ["TensorExchange"],
    },
)
