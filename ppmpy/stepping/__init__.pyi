from .explicit import euler, rk2, rk4
from .properties import runge_kutta
from .verlet import velocity_verlet

__all__ = ["euler", "rk2", "rk4", "runge_kutta", "velocity_verlet"]
