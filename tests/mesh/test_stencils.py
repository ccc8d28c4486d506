import numpy as np
import pytest

import ppmpy as ppm


@ppm.stencil_kernel(width=3, totals={"fastest": "max"})
def drift(u, velocity, h, fastest):
    fastest[0] = max(fastest[0], np.linalg.norm(velocity[0, 0]))
    return velocity[-1, 2] * (u[3, 0] - u[-3, 1]) / h


@ppm.stencil_kernel()
def reaching(u, offset):
    return u[offset]


def padded_by_numpy(values, width):
    """Periodic along x; even at y-, and odd about 2 at y+."""
    values = np.pad(np.pad(values, [(width, width), (0, 0)], "wrap"), [(0, 0), (width, width)], "symmetric")
    values[:, values.shape[1] - width :] = 4 - values[:, values.shape[1] - width :]
    return values


@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
def test_ghosts_of_any_width_and_a_stencil_on_them(comm):
    rng = np.random.default_rng(0)
    u, v = rng.random((9, 12)), rng.random((9, 12, 2))
    mesh = ppm.Mesh(
        ppm.Box((0, 0), (1, 1), (True, False)), (9, 12), walls={"y+": ppm.Dirichlet(2.0)}, comm=comm
    )
    own = slice(mesh.offset[0], mesh.offset[0] + mesh.block[0])
    field, fastest = mesh.field(u[own]), np.zeros(1)
    for width in (0, 1, 2, 5, 11):
        found = field.ghosted(width=width)
        assert not mesh.block[0] or np.allclose(
            found, padded_by_numpy(u, width)[own.start : own.stop + 2 * width]
        )
    result = mesh.apply(drift, u=field, velocity=mesh.field(v[own]), h=0.5, fastest=fastest)
    wide, wide_v = padded_by_numpy(u, 3), np.stack([padded_by_numpy(v[..., k], 3) for k in (0, 1)], axis=-1)
    expected = wide_v[2:-4, 5:-1] * (wide[6:, 3:-3] - wide[:-6, 4:-2])[..., None] / 0.5
    assert np.allclose(result.values, expected[own])
    assert fastest[0] == pytest.approx(np.linalg.norm(v, axis=2).max())


@pytest.mark.ranks(1, 4)
def test_wide_ghosts_continue_a_parabola_past_free_walls_and_keep_given_slopes(comm):
    def grown(mesh, width):
        along = zip(mesh.offset, mesh.block, mesh.spacing, strict=True)
        return np.ix_(*((np.arange(first - width, first + n + width) + 0.5) * h for first, n, h in along))

    mesh = ppm.Mesh(ppm.Box((0, 0, 0), (1, 1, 1)), (6, 7, 5), walls="free", comm=comm)
    walls = {"y-": ppm.Neumann(lambda x, y, z: -x), "y+": ppm.Neumann(lambda x, y, z: x)}
    found = mesh.field(lambda x, y, z: x * y + z * z + x * x, walls=walls).ghosted(width=4)
    x, y, z = grown(mesh, 4)
    assert np.allclose(found, x * y + z * z + x * x)


@pytest.mark.ranks(1, 3)
def test_an_offset_beyond_the_width_is_refused_on_all_ranks(comm):
    mesh = ppm.Mesh(ppm.Box(0, 1), 4, comm=comm)
    u = mesh.field(lambda x: x)
    assert mesh.apply(reaching, u=u, offset=1).integral() == pytest.approx((3 + 5 + 7 + 7) / 32)
    with pytest.raises(ppm.InputError, match="beyond the stencil's width=1"):
        mesh.apply(reaching, u=u, offset=2)
    with pytest.raises(ppm.InputError, match="cannot mirror the 4 nodes"):
        u.ghosted(width=5)
