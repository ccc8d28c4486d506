"""Movies of the experiments in ``tests.frap``, as a camera records them."""

import numpy as np
import tifffile
from scipy import ndimage


def record(images, *, photons=200.0, offset=100.0, fading=0.0, drift=(0.0, 0.0), seed=0):
    """Frames [t, y, x] with shot noise and read noise, from images [x, y]. ``fading`` and ``drift`` are per frame."""
    rng, frames = np.random.default_rng(seed), []
    for n, image in enumerate(images):
        if any(drift):
            image = ndimage.shift(image, n * np.array(drift), order=3, mode="nearest")
        light = photons * np.exp(-fading * n) * image.T.clip(min=0)
        frames.append((offset + rng.poisson(light) + rng.normal(0, 3, light.shape)).round().astype(np.uint16))
    return np.array(frames)


def save(path, frames, pixel, interval):
    metadata = {"axes": "TYX", "unit": "um", "finterval": interval}
    tifffile.imwrite(path, frames, imagej=True, resolution=(1 / pixel, 1 / pixel), metadata=metadata)
    return path
