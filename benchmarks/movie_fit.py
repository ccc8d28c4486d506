"""The time and the memory of ``ppmpy fit`` on a movie of 512 × 512 pixels: python benchmarks/movie_fit.py

The movie is a cosine series with shot noise and fading, for D = 1 µm²/s. Memory is the process's peak.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from harness import record
from scipy.fft import dctn, idctn

N, PIXEL, RADIUS, SECONDS = 512, 0.1, 2.0, 20.0
BOX = "[compartments.cell]\nshape = 'box'\nlower = [0, 0, 0]\nupper = [51.2, 51.2, 0.1]\n[solver]\nspacing = 0.1\n"


def write_movie(path, count):
    x, k = (np.arange(N) + 0.5) * PIXEL, np.arange(N) * np.pi / (N * PIXEL)
    spot, k2 = dctn(0.7 * (np.hypot(x[:, None] - 24, x - 27) < RADIUS)), k[:, None] ** 2 + k**2
    rng, frames = np.random.default_rng(0), np.empty((count, N, N), np.uint16)
    for n in range(count):
        dark = idctn(spot * np.exp(-k2 * (0.02 + (n - 5) * SECONDS / count))) if n >= 5 else np.zeros((N, N))
        frames[n] = 100 + rng.poisson(200 * np.exp(-0.1 * n / count) * (1 - dark))
    metadata = {"axes": "TYX", "unit": "um", "finterval": SECONDS / count}
    tifffile.imwrite(path, frames, imagej=True, resolution=(1 / PIXEL, 1 / PIXEL), metadata=metadata)


def fit(folder, case):
    (folder / "case.toml").write_text(case + "[imaging]\nblur = 0.2\n")
    words = [sys.executable, "-m", "ppmpy", "fit", "case.toml", "movie.tif", "--offset", "100", "--overwrite"]
    start = time.perf_counter()
    process = subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    found = json.loads((folder / "results" / "fit.json").read_text())
    return {
        "seconds": time.perf_counter() - start,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_mb": usage.ru_maxrss / 1024,
        "movie_mb": (folder / "movie.tif").stat().st_size / 2**20,
        "diffusivity": found["diffusivity_um2_s"],
    }


with tempfile.TemporaryDirectory() as name:
    folder, figures = Path(name), {}
    write_movie(folder / "movie.tif", 100)
    figures["100 frames, no geometry"] = fit(folder, "")
    figures["100 frames, in a box"] = fit(folder, BOX)
    write_movie(folder / "movie.tif", 400)
    figures["400 frames, in a box"] = fit(folder, BOX)
    record("movie_fit", figures)
