"""The sums of species that a set of reactions conserves."""

import numpy as np

_MOST_CANDIDATES = 300


def conserved_sums(changes: np.ndarray) -> np.ndarray:
    """Rows of whole weights, none negative, that no row of ``changes`` alters, and of which none holds another.

    This is Farkas' algorithm. Their number can grow exponentially, so beyond a limit only the smallest are kept.
    """
    sums = np.eye(changes.shape[1], dtype=np.int64)
    for change in changes.astype(np.int64):
        gains = sums @ change
        rising, falling = np.flatnonzero(gains > 0), np.flatnonzero(gains < 0)
        up, down = (one.ravel() for one in np.meshgrid(rising, falling))
        mixed = sums[up] * -gains[down, None] + sums[down] * gains[up, None]
        sums = np.unique(np.r_[sums[gains == 0], mixed // np.gcd.reduce(mixed, axis=1)[:, None]], axis=0)[
            ::-1
        ]
        sums = sums[
            np.argsort(np.count_nonzero(sums, axis=1), kind="stable")[: _MOST_CANDIDATES + len(change)]
        ]
        members = 1.0 * (sums != 0)
        holds = (members @ (1 - members).T == 0) & (members.sum(axis=1)[:, None] < members.sum(axis=1))
        sums = sums[~holds.any(axis=0)]
    return sums
