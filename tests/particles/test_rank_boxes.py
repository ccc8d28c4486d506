import itertools

import numpy as np
import pytest

from ppmpy import Box
from ppmpy.particles.rank_boxes import RankBoxes


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("periodic", [False, True])
def test_points_find_their_ranks_among_thousands_and_try_few(norm, periodic, monkeypatch):
    random, side = np.random.default_rng(0), 48
    lower = random.permutation(np.indices((side, side)).reshape(2, -1).T) / side
    upper, counts = lower + random.random(lower.shape) / side, random.integers(4, size=len(lower))
    x, radii = random.random((200, 2)), random.random(200) / side
    tried, gaps = [], RankBoxes._gaps
    monkeypatch.setattr(
        RankBoxes, "_gaps", lambda self, x, *rest: tried.append(len(x)) or gaps(self, x, *rest)
    )
    rows, ranks = RankBoxes(Box([0, 0], [1, 1], periodic), lower, upper, counts).within(x, radii, norm)

    near = np.zeros((len(x), len(lower)), bool)
    for shift in itertools.product((-1, 0, 1) if periodic else (0,), repeat=2):
        image = x[:, None] + shift
        near |= np.linalg.norm(image - image.clip(lower, upper), norm, axis=2) <= radii[:, None]
    expected = np.argwhere(near & (counts > 0)).tolist()
    assert sorted(np.c_[rows, ranks].tolist()) == expected != []
    assert sum(tried) < near.size / 30
