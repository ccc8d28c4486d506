"""Light on particles: what a bleach takes from each, and how much of each the microscope sees in a region."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.membrane.membrane import Membrane
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sources.base import Geometry
from ppmpy.runtime.rows import chunks
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.optics import Weights, beam, blurred, is_resolved
from ppmpy.simulation.model.processes import Bleach, Exposure
from ppmpy.simulation.model.rates import light_of

Home = SampledCompartment | Membrane

_FAINTEST = 1e-7
#: Diffusion evens out a cell at about this rate, in D / h².
_MIXING = 12.0
#: A region that is kept dark loses its molecules this many times faster than they can come in.
_DARK = 30.0


class Illumination(NamedTuple):
    """A beam's ``intensity`` on the particles ``rows``. If it ``is_sharp``, that is the lit share of each."""

    rows: np.ndarray
    intensity: np.ndarray
    is_sharp: bool

    @classmethod
    def of(cls, light: Bleach, shape: Geometry, home: Home) -> "Illumination":
        weights = beam(light, shape, home.lattice)
        rows, intensity = home.region(shape) if weights is None else _weighted(weights, home)
        return cls(rows, intensity.astype(float), weights is None)

    def effective(self, unmixed_dose: float) -> np.ndarray:
        """The intensity that acts on each particle as a whole.

        The lit part of a particle at a sharp edge runs out of molecules, by ``unmixed_dose``, before diffusion
        brings more. Without this, a strong bleach would empty every particle that it touches, and so grow.
        """
        if not self.is_sharp or unmixed_dose < 1e-6:
            return self.intensity
        left = 1 - self.intensity + self.intensity * np.exp(-min(unmixed_dose, 700))
        return np.where(self.intensity < 1, -np.log(left) / unmixed_dose, 1.0)


def mixing_rate(diffusivity: float, spacing: float, duration: float) -> float:
    """One over the time for which the lit part of a particle is on its own during a bleach."""
    return 1 / duration + _MIXING * diffusivity / spacing**2


def flash_shares(light: Bleach, shape: Geometry, home: Home) -> tuple[np.ndarray, np.ndarray]:
    """The particles that an instant bleach reaches, and the share that each loses."""
    rows, intensity, is_sharp = Illumination.of(light, shape, home)
    return rows, light.fraction * intensity if is_sharp else -np.expm1(-light.dose() * intensity)


def light_rates(model: Model, home: Home, needed: Collection[str]) -> dict[str, np.ndarray]:
    """For the lasting bleaches whose variables are ``needed``, the rate at which each particle loses, in 1/s."""
    found = {}
    for place, process in model.processes().items():
        if not (isinstance(process, Exposure) and light_of(place) in needed):
            continue
        light, shape = process.light, model.regions[process.light.region]
        assert light.duration is not None
        values = model.diffusivity_at(process.species, home.particles.x)
        diffusivity = values if values.ndim == 1 else np.einsum("pii->p", values) / 3
        largest = max(home.particles.comm.allgather(diffusivity.max(initial=0.0)))
        mixing = mixing_rate(largest, home.lattice.spacing.min(), light.duration)
        lit, rate = Illumination.of(light, shape, home), light.dose() / light.duration
        found[light_of(place)] = rates = np.zeros(len(home.particles))
        rates[lit.rows] = rate * lit.effective(rate / mixing)
        if light.fraction == 1:
            rows, inside = home.region(shape)
            rate = _DARK * (mixing + 100 / light.duration)
            dark = rate * Illumination(rows, inside.astype(float), True).effective(rate / mixing)
            rates[rows] = dark if lit.is_sharp else np.maximum(rates[rows], dark)
    return found


def as_imaged(model: Model, home: Home, drawn: dict[str, Region]) -> dict[str, Region]:
    """The regions as the microscope sees them: each particle counts by the share of its light that falls inside."""
    blur = seen_blur(model, home)
    if blur is None:
        return drawn
    return {name: _weighted(blurred(model.regions[name], blur, home.lattice), home) for name in drawn}


def seen_blur(model: Model, home: Home) -> Sequence[float] | None:
    """The microscope's blur, unless it is too fine to matter, or is part of a spot that was measured."""
    blur = model.imaging.blur if model.imaging else None
    if blur is None or (model.bleach and model.bleach.is_measured()):
        return None
    return blur if is_resolved(blur, home.lattice.spacing).any() else None


def _weighted(weights: Weights, home: Home) -> Region:
    x, rows, fractions = home.particles.x, [np.empty(0, np.int32)], [np.empty(0, np.float32)]
    for chunk in chunks(len(x)):
        values = weights(x[chunk])
        rows.append((chunk.start + np.flatnonzero(values > _FAINTEST)).astype(np.int32))
        fractions.append(values[values > _FAINTEST].astype(np.float32))
    return Region(np.concatenate(rows), np.concatenate(fractions))
