"""Time integrators."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "explicit": ["euler", "rk2", "rk4"],
        "implicit": ["Implicit"],
        "verlet": ["velocity_verlet"],
    },
)
