"""Which exchange serves which particles and diffusivity. Only the chosen one is imported."""

from typing import TYPE_CHECKING

import numpy as np

from ppmpy.geometry.compartment import Compartment
from ppmpy.operators.compact import CompactExchange
from ppmpy.operators.exchange import Exchange

if TYPE_CHECKING:
    from ppmpy.geometry.membrane import Membrane


def exchange_on(home: "Compartment | Membrane", diffusivity: np.ndarray | None, operator: str) -> Exchange:
    """div(D grad), or without a ``diffusivity`` the Laplacian by that ``operator``. Collective."""
    if not isinstance(home, Compartment):
        from ppmpy.operators.membrane import MembraneExchange

        return MembraneExchange(home, diffusivity)
    if diffusivity is not None:
        from ppmpy.operators.tensor import TensorExchange

        return TensorExchange(home, diffusivity)
    if operator == "pse":
        from ppmpy.operators.pse_compartment import kernel_exchange

        return kernel_exchange(home)
    return CompactExchange(home)
