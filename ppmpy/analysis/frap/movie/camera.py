"""How the microscope images a simulation's particles, and how the blobs of a starting field spread. Collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from ppmpy.analysis.frap.movie.blobs import Blobs
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.runtime.mpi import allreduce

_TOLERANCE, _NEGLIGIBLE = 1e-5, 3e-4
_STAGE, _STEPS_PER_STAGE, _FIRST_STEPS = 4.0, 3, 10
_BATCH = 16
#: Beside the brightest pixel, one with less than this of the geometry's light counts as outside.
_OUTSIDE = 1e-3
_OUT_OF_FOCUS = 5.0  # standard deviations of the blur along z


class View(NamedTuple):
    """Where the frames of ``shape`` (rows, columns) lie in the geometry, and their ``blur``; all in µm."""

    shape: tuple[int, int]
    pixel: np.ndarray
    origin: np.ndarray
    blur: np.ndarray
    focal_plane: float | None


class Camera:
    """The linear map from this rank's particles to a frame.

    Attributes:
        x: The particles' places in pixels.
    """

    def __init__(self, simulator: Simulator, view: View) -> None:
        home, sizes = simulator.species.compartment, simulator.operator.sizes
        self._comm, self._shape, x = simulator.comm, view.shape, home.particles.x
        spacing = home.lattice.spacing
        self.x = (x[:, :2] - view.origin) / view.pixel
        if view.focal_plane is not None:
            depth = (x[:, 2] - view.focal_plane) / np.sqrt(view.blur[2] ** 2 + spacing[2] ** 2 / 12)
            sizes = sizes * np.exp(-(depth**2) / 2) * (np.abs(depth) < _OUT_OF_FOCUS)
        # Sharing between four pixels has the variance 1 / 6. A coarse lattice must leave no gaps.
        sigma = np.maximum(view.blur[:2], 0.5 * spacing[:2]) / view.pixel
        self._sigma = np.sqrt(np.maximum(sigma**2 - 1 / 12, 0))[::-1]
        self._margin = int(4 * self._sigma.max()) + 2
        height, width = self._padded = tuple(n + 2 * self._margin for n in view.shape)
        place = self.x + self._margin - 0.5
        rows = np.flatnonzero(((place >= 0) & (place < [width - 1, height - 1])).all(axis=1))
        corner, part = place[rows].astype(int), place[rows] % 1
        steps = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        weights = np.concatenate([sizes[rows] * np.abs(1 - step - part).prod(axis=1) for step in steps])
        pixels = np.concatenate([(corner + step) @ [1, width] for step in steps])
        self._deposit = sparse.csc_array(
            (weights, (pixels, np.tile(rows, 4))), shape=(height * width, len(x))
        )

    def image(self, field: np.ndarray) -> np.ndarray:
        light = allreduce(self._comm, self._deposit @ field).reshape(self._padded)
        inner = slice(self._margin, -self._margin)
        return ndimage.gaussian_filter(light, self._sigma, mode="constant")[inner, inner]

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """What each particle adds to the sum of a frame with these ``weights``."""
        blurred = ndimage.gaussian_filter(np.pad(weights, self._margin), self._sigma, mode="constant")
        return self._deposit.T @ blurred.ravel()

    def under_blobs(self, blobs: Blobs, brightness: np.ndarray) -> np.ndarray:
        """What each particle adds to each blob's sum, if the concentration 1 has this ``brightness``."""
        gain, found = self.gain(brightness), np.empty((len(blobs), len(self.x)), np.float32)
        for number, (across, down) in enumerate(zip(blobs.along(0), blobs.along(1), strict=True)):
            found[number] = self.pull_back(gain * np.outer(down, across))
        return found

    @cached_property
    def uniform(self) -> np.ndarray:
        """The frame of the concentration 1."""
        return self.image(np.ones(len(self.x)))

    def gain(self, brightness: np.ndarray) -> np.ndarray:
        """The factor on each pixel that gives the concentration 1 this ``brightness``."""
        uniform = self.uniform
        return np.divide(
            brightness, uniform, out=np.zeros(self._shape), where=uniform > _OUTSIDE * uniform.max()
        )


@dataclass(frozen=True, eq=False)
class Spreading:
    """What the frames show of some starting fields, as those diffuse.

    Attributes:
        spreads: Rising values of D t, from 0.
        sums: Under each blob, indexed [spread, blob, field].
        fields: Each as a sum of blobs. They are orthogonal, and their root mean square is 1.
        settled: Whether nothing changes after the last spread.
    """

    spreads: np.ndarray
    sums: np.ndarray
    fields: np.ndarray
    settled: bool


def uniform_frame(simulator: Simulator, view: View) -> np.ndarray:
    return Camera(simulator, view).uniform


def spread_blobs(
    simulator: Simulator, view: View, blobs: Blobs, brightness: np.ndarray, reach: float
) -> Spreading:
    """Diffuse all blobs up to the spread ``reach``. As they merge, ever fewer fields stand for them all."""
    simulator.require_memory(2.5 * len(blobs) + _BATCH * _FIRST_STEPS)
    comm, operator, camera = simulator.comm, simulator.operator, Camera(simulator, view)
    shares = operator.sizes / allreduce(comm, operator.sizes.sum())
    tests = camera.under_blobs(blobs, brightness)
    fields = np.empty(tests.shape)
    for number, field in enumerate(fields):
        field[:] = blobs.at(number, camera.x)

    def orthonormal(least: float, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Combinations of the ``fields``, each scaled, that span all but the ``least`` of them; and their sizes."""
        gram = allreduce(comm, fields * shares @ fields.T) * np.outer(scales, scales)
        squares, turn = comm.bcast(np.linalg.eigh(gram))
        kept = squares > min(least**2, squares[-1] / 2)
        return turn[:, kept] * scales[:, None] / np.sqrt(squares[kept]), np.sqrt(squares[kept])

    def seen(values: np.ndarray) -> np.ndarray:
        return allreduce(comm, (values.astype(np.float32) @ tests.T).astype(float))

    norms = np.sqrt(allreduce(comm, fields**2 @ shares))
    # A blob that barely touches the geometry is left out.
    of_blobs = orthonormal(3e-2, np.where(norms > 1e-3 * np.median(norms), 1 / (norms + 1e-300), 0))[0]
    fields = of_blobs.T @ fields
    spreads, sums, mixture, settled = [0.0], [seen(fields).T], np.eye(len(fields)), False
    stage = (
        (blobs.finest * view.pixel.min()) ** 2
        / 2
        * _STAGE ** (np.arange(1 - _FIRST_STEPS, 1) / _STEPS_PER_STAGE)
    )
    while spreads[-1] < reach and not settled:
        simulator.progress(
            reach, min(np.log(stage[-1] / spreads[1]) / np.log(reach / spreads[1]), 1) if sums[1:] else 0
        )
        found = []
        for batch in np.array_split(fields, -(-len(fields) // _BATCH)):
            later = np.array(
                [simulator.propagator.evolve(one, stage - spreads[-1], _TOLERANCE) for one in batch]
            )
            found.append(seen(later.reshape(len(batch) * len(stage), -1)).reshape(len(batch), len(stage), -1))
            batch[:] = later[:, -1]
        sums += list(np.concatenate(found).transpose(1, 2, 0) @ mixture)
        spreads += list(stage)
        settled = np.abs(sums[-1] - sums[-3]).max() < 1e-5 * np.abs(sums[0]).max()
        # Each field is scaled to what the starting fields hold of it, so that the negligible ones can go.
        turn, sizes, back = np.linalg.svd(mixture, full_matrices=False)
        fields = (turn * sizes).T @ fields
        combinations, sizes = orthonormal(_NEGLIGIBLE, np.ones(len(fields)))
        fields, mixture = combinations.T @ fields, (combinations * sizes**2).T @ back
        stage = spreads[-1] * _STAGE ** (np.arange(1, _STEPS_PER_STAGE + 1) / _STEPS_PER_STAGE)
    return Spreading(np.array(spreads), np.array(sums), of_blobs, bool(settled))


def model_frames(
    simulator: Simulator,
    view: View,
    blobs: Blobs,
    brightness: np.ndarray,
    spreads: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Frames that are sums of some ``starts`` [start, blob] at the ``spreads``.

    The ``weights`` are indexed [frame, start, spread].
    """
    camera = Camera(simulator, view)
    fields = np.zeros((len(weights), len(camera.x)))
    for start, own in zip(starts, weights.transpose(1, 0, 2), strict=True):
        field = sum((height * blobs.at(k, camera.x) for k, height in enumerate(start)), np.zeros(1))
        fields += own @ np.vstack([field, simulator.propagator.evolve(field, spreads[1:], _TOLERANCE)])
    return np.array([camera.image(field) for field in fields]) * camera.gain(brightness)
