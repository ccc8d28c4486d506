from .explicit import euler, rk2, rk4
from .verlet import velocity_verlet

__all__ = ["euler", "rk2", "rk4", "velocity_verlet"]
