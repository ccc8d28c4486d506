"""FRAP experiments computed without ppmpy: by cosine series in a flat cell, and by SciPy in any mask of voxels."""

from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.fft import dctn, idctn


class FlatCell:
    """A closed square of the given ``side`` with a corner at the origin, on n × n points. Arrays are [x, y]."""

    def __init__(self, side=8.0, n=96):
        self.side, self.n, self.h = side, n, side / n
        self.x = (np.arange(n) + 0.5) * side / n
        k = np.arange(n) * np.pi / side
        self.k2 = k[:, None] ** 2 + k**2
        self.ones = np.ones((n, n))

    def disc(self, radius=1.0, centre=None):
        fine = (np.arange(8 * self.n) + 0.5) * self.side / (8 * self.n)
        a, b = centre or (self.side / 2, self.side / 2)
        return (np.hypot(fine[:, None] - a, fine - b) < radius).reshape(self.n, 8, self.n, 8).mean((1, 3))

    def spread(self, field, spread):
        return idctn(dctn(field) * np.exp(-self.k2 * spread)) if spread else field

    def blur(self, field, sigma):
        return self.spread(field, sigma**2 / 2)


class Voxels:
    """Diffusion between the face neighbours of a mask [x, y, z] of cubes with the side h. Fields are 0 outside."""

    def __init__(self, mask, h):
        self.mask, self.h, self.ones = mask, h, mask.astype(float)
        number, pairs = np.cumsum(mask).reshape(mask.shape) - 1, []
        for axis in range(3):
            m, k = np.moveaxis(mask, axis, 0), np.moveaxis(number, axis, 0)
            pairs.append(np.c_[k[:-1][m[:-1] & m[1:]], k[1:][m[:-1] & m[1:]]])
        i, j = np.vstack(pairs).T
        links = sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape=(mask.sum(),) * 2)
        self.laplacian = (links - sparse.diags_array(links.sum(axis=1))).tocsr() / h**2

    def spread(self, field, spread):
        """By forward Euler steps, at half their limit."""
        steps, values = max(int(np.ceil(spread * 12 / self.h**2)), 8), field[self.mask]
        step = (sparse.eye_array(len(values)) + self.laplacian * (spread / steps)).tocsr()
        for _ in range(steps if spread else 0):
            values = step @ values
        result = np.zeros(self.mask.shape)
        result[self.mask] = values
        return result

    def blur(self, field, sigma):
        """In x and y."""
        return ndimage.gaussian_filter(field, (sigma / self.h, sigma / self.h, 0), mode="nearest")


class Packed:
    """Some ``Voxels`` whose fields hold the mask's values alone, and diffuse exactly, by a dense eigendecomposition."""

    def __init__(self, voxels):
        self.voxels, self.ones = voxels, np.ones(voxels.mask.sum())

    @cached_property
    def modes(self):
        return np.linalg.eigh(-self.voxels.laplacian.toarray())

    def spread(self, field, spread):
        rates, vectors = self.modes
        used = np.searchsorted(rates, 25 / spread)
        return vectors[:, :used] @ (field @ vectors[:, :used] * np.exp(-rates[:used] * spread))


def least_error(by_log_d, by_others):
    """The Cramér-Rao bound on the relative standard error of D, from the data's derivatives over their noise."""
    others = by_others.reshape(len(by_others), -1).T
    return 1 / np.linalg.norm(
        by_log_d.ravel() - others @ np.linalg.lstsq(others, by_log_d.ravel(), rcond=1e-6)[0]
    )


def experiment(
    cell,
    beam,
    times,
    *,
    d,
    dose,
    duration=0.0,
    starts=(0.0,),
    mobile=1.0,
    on=0.0,
    off=1.0,
    steps=40,
    binding_steps=1,
):
    """Yield the concentration at ``times`` since the first bleach began, by Strang splitting."""
    free, bound, fixed = (
        cell.ones * share for share in (mobile * off / (on + off), mobile * on / (on + off), 1 - mobile)
    )
    marks = sorted(
        {round(float(t), 12) for t in (0, *times, *starts, *np.add(starts, duration)) if t <= times[-1]}
    )
    wanted, starts = {round(float(t), 12) for t in times}, np.round(starts, 12)

    def react(light, dt):
        nonlocal free, bound, fixed
        moved = (on * free - off * bound) / (on + off) * -np.expm1(-(on + off) * dt)
        left = np.exp(-light * beam) if light else 1.0
        free, bound, fixed = (free - moved) * left, (bound + moved) * left, fixed * left

    for before, now in zip([0.0, *marks], marks, strict=False):
        lit = duration and any(start <= (before + now) / 2 < start + duration for start in starts)
        count = int(np.ceil(steps * (now - before) / duration)) if lit else binding_steps
        for _ in range(count if now > before else 0):
            dt = (now - before) / count
            react(dose * dt / duration / 2 if lit else 0, dt / 2)
            free = cell.spread(free, d * dt)
            react(dose * dt / duration / 2 if lit else 0, dt / 2)
        if not duration and now in starts:
            react(dose, 0.0)
        if now in wanted:
            yield free + bound + fixed


def means(cell, fields, weights):
    return np.array([(field * weights).sum() / (cell.ones * weights).sum() for field in fields])


def flat_case(side=8.0, radius=1.0, spacing=0.125, **tables):
    """The tables of a case for ``FlatCell`` and its central disc."""
    middle = side / 2
    spot = {"cylinder": {"start": [middle, middle, -9], "end": [middle, middle, 9], "radius": radius}}
    return {
        "compartments": {"cell": {"shape": "box", "lower": [0, 0, 0], "upper": [side, side, spacing]}},
        "species": {"gfp": {"diffusivity": 1}},
        "regions": {"spot": spot} | tables.pop("regions", {}),
        "bleach": {"region": "spot"} | tables.pop("bleach", {}),
        "time": {"end": 1},
        "solver": {"spacing": spacing} | tables.pop("solver", {}),
    } | tables


def real_er(data, folder, h=0.01):
    """An astrocyte's ER as voxels, lying flat; the cross-section of a beam through its middle; and their case."""
    from mpi4py import MPI

    from ppmpy.geometry import Surface, sample

    surface = Surface.read(data / "geometry" / "er_astrocyte_d1s15a32b1.stl", unit=1.0)
    particles = sample(surface, spacing=h, comm=MPI.COMM_SELF).particles
    index = np.floor(particles.x / h).astype(int)
    index = (index - index.min(axis=0))[:, np.argsort(np.ptp(index, axis=0))[::-1]]
    volumes = np.zeros(index.max(axis=0) + 1)
    np.add.at(volumes, tuple(index.T), particles["volume"])
    mask = np.pad(volumes > h**3 / 2, ((15, 15), (15, 15), (1, 1)))
    np.save(folder / "er.npy", mask.T.astype(np.uint8))
    middle = int(np.median(np.nonzero(mask)[0]))
    beam = np.zeros(mask.shape)
    beam[middle - 12 : middle + 12] = 1
    box = {"lower": [(middle - 12) * h, -9, -9], "upper": [(middle + 12) * h, 9, 9]}
    tables = {
        "compartments": {"er": {"file": str(folder / "er.npy"), "voxel": h, "walls": "voxel"}},
        "species": {"gfp": {"diffusivity": 1}},
        "regions": {"spot": {"box": box}},
        "time": {"end": 1},
    }
    return Voxels(mask, h), beam, tables


def half_time(cell, region, d):
    """Of the recovery after a sharp, instant bleach."""
    times = (
        np.geomspace(1e-3, 1, 16) * (region.any(axis=tuple(range(1, region.ndim))).sum() * cell.h) ** 2 / d
    )
    final = 1 - (region * cell.ones).sum() / cell.ones.sum()
    return float(
        np.interp(
            final / 2,
            means(cell, experiment(cell, 1.0 * (region > 0.5), times, d=d, dose=1e3), region),
            times,
        )
    )


#: The lengths of some bleaches, in half times, and their doses.
BLEACHES = ((0.01, 2), (0.1, 2), (1, 3), (10, 6))
