"""Which exchange serves which particles and diffusivity. Only the chosen one is imported."""

from typing import TYPE_CHECKING

import numpy as np

from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.exchange import Exchange

if TYPE_CHECKING:
    from ppmpy.geometry.membrane.membrane import Membrane


def exchange_on(
    home: "SampledCompartment | Membrane", diffusivity: np.ndarray | None, operator: str
) -> Exchange:
    """div(D grad), or without a ``diffusivity`` the Laplacian by that ``operator``. Collective."""
    if not isinstance(home, SampledCompartment):
        from ppmpy.operators.lattice.membrane import MembraneExchange

        return MembraneExchange(home, diffusivity)
    if diffusivity is not None:
        from ppmpy.operators.lattice.tensor import TensorExchange

        return TensorExchange(home, diffusivity)
    if operator == "pse":
        from ppmpy.operators.lattice.pse import kernel_exchange

        return kernel_exchange(home)
    return CompactExchange(home)
