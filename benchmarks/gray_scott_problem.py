"""The Gray-Scott problem that both programs solve, on cells of unit size between closed walls.

The start is mirrored every TILE cells, so the whole box repeats one tile, whose exact solution is cheap.
"""

import numpy as np

CELLS, TILE, END = 128, 16, 40.0
DU, DV, FEED, KILL = 0.2, 0.1, 0.04, 0.06  # Pearson's diffusivities, in cells
SEED = f"exp(2 * ({' + '.join(f'cos(pi * {axis} / {TILE})' for axis in 'xyz')} - 3))"


def case(cells, tolerance):
    """As ppmpy takes it."""
    return {
        "compartments": {"box": {"shape": "box", "lower": [0, 0, 0], "upper": [cells] * 3}},
        "species": {
            "u": {"diffusivity": DU, "initial": f"1 - 0.5 * {SEED}"},
            "v": {"diffusivity": DV, "initial": f"0.35 * {SEED}"},
        },
        "reactions": [
            {"equation": "u + 2 v -> 3 v", "rate": 1},
            {"equation": "<-> u", "rate": FEED, "reverse": FEED},
            {"equation": "v ->", "rate": FEED + KILL},
        ],
        "time": {"end": END, "record": []},
        "solver": {"spacing": 1, "tolerance": tolerance},
    }


def start(cells):
    wave = np.cos(np.pi * (np.arange(cells) + 0.5) / TILE)
    seed = np.exp(2 * (wave[:, None, None] + wave[:, None] + wave - 3))
    return np.array([1 - 0.5 * seed, 0.35 * seed])


def exact():
    """One tile at the end, with the same seven-point Laplacian as both programs'."""
    from scipy.integrate import solve_ivp
    from scipy.ndimage import laplace

    def slope(_, state):
        u, v = state.reshape(2, TILE, TILE, TILE)
        made = u * v * v
        return np.ravel([DU * laplace(u) - made + FEED * (1 - u), DV * laplace(v) + made - (FEED + KILL) * v])

    done = solve_ivp(slope, (0, END), start(TILE).ravel(), "DOP853", t_eval=[END], rtol=1e-10, atol=1e-12)
    return done.y.reshape(2, TILE, TILE, TILE)


def error(state, tile):
    """The largest error of any cell."""
    whole = np.pad(tile, [(0, 0)] + [(0, state.shape[-1] - TILE)] * 3, "symmetric")
    return float(np.abs(state - whole).max())
