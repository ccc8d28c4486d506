"""What a membrane costs beside its lumen: the set-up, a sweep, and the spectral bound that sets the sweeps."""

import tracemalloc

import numpy as np
from harness import best_of, record

from ppmpy.geometry import Membrane, Reticulum, sample
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.membrane import MembraneExchange
from ppmpy.operators.lattice.tensor import TensorExchange

SPACING = 0.008
TENSOR = np.array([[3.0, 1.0, -0.8], [1.0, 2.0, 0.5], [-0.8, 0.5, 1.5]])


def sweeps(operator, diffusivity=1.0):
    u, v = operator.vector(np.sin(np.arange(len(operator.sizes)))), operator.vector()
    return {
        "particles": len(operator.sizes),
        "sweep_ns_per_particle": 1e9 * best_of(lambda: operator.sweep(u, v, 1.0), 20) / len(operator.sizes),
        "bound_times_h2_over_d": operator.bound * SPACING**2 / diffusivity,
    }


def main():
    network, largest = Reticulum((2, 2, 0.5)), np.linalg.eigvalsh(TENSOR)[-1]
    lumen = sample(network, spacing=SPACING)
    tracemalloc.start()
    membrane = Membrane(lumen)
    kept, peak = np.array(tracemalloc.get_traced_memory()) / len(membrane.particles)
    tracemalloc.stop()
    builders = {
        "lumen": (lambda: CompactExchange(sample(network, spacing=SPACING)), 1.0),
        "membrane": (lambda: MembraneExchange(Membrane(lumen)), 1.0),
        "lumen_tensor": (lambda: TensorExchange(lumen, TENSOR), largest),
        "membrane_tensor": (lambda: MembraneExchange(membrane, TENSOR), largest),
    }
    figures = {
        name: sweeps(build(), diffusivity) | {"setup_s": best_of(build, 1)}
        for name, (build, diffusivity) in builders.items()
    }
    record("membranes", figures | {"membrane_bytes_per_particle": {"kept": kept, "peak": peak}})


if __name__ == "__main__":
    main()
