"""Which ranks may hold particles near a point, found without holding each point against each rank."""

import numpy as np

from ppmpy.domain.box import Box


class RankBoxes:
    """The corners of the box around each rank's particles, and their ``counts``, within the domain's ``box``."""

    def __init__(self, box: Box, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> None:
        self._box, self._lower, self._upper, self.counts = box, lower, upper, counts

    def within(self, x: np.ndarray, radii: np.ndarray, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows of ``x`` and the ranks of all pairs in which the rank's box is within the point's radius.

        The ranks are halved again and again, and a point follows only the halves that it is near.
        """
        none, radii = np.empty(0, np.int64), self._box.widened(radii)
        found_rows, found_ranks, groups = [none], [none], [(np.arange(len(x)), np.flatnonzero(self.counts))]
        while groups:
            rows, ranks = groups.pop()
            if not (len(rows) and len(ranks)):
                continue
            lower, upper = self._lower[ranks], self._upper[ranks]
            rows = rows[self._gaps(x[rows], lower.min(axis=0), upper.max(axis=0), norm) <= radii[rows]]
            if len(ranks) == 1:
                found_rows.append(rows)
                found_ranks.append(ranks.repeat(len(rows)))
            else:
                centres = lower + upper
                order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
                groups += [(rows, half) for half in np.array_split(ranks[order], 2)]
        return np.concatenate(found_rows), np.concatenate(found_ranks)

    def nearby(self, x: np.ndarray, fewest: int) -> np.ndarray:
        """For each point, a rank near it that has at least ``fewest`` particles."""
        from scipy.spatial import KDTree

        ranks = np.flatnonzero(self.counts >= fewest)
        return ranks[KDTree((self._lower[ranks] + self._upper[ranks]) / 2).query(x)[1]]

    def _gaps(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, norm: float) -> np.ndarray:
        dx, lengths = x - (lower + upper) / 2, self._box.lengths
        dx -= self._box.periodic * lengths * np.round(dx / lengths)
        return np.linalg.norm((np.abs(dx) - (upper - lower) / 2).clip(0), norm, axis=1)
