import numpy as np
import pytest

import ppmpy as ppm
from tests.support import ROOT, launch

SIZES = [pytest.param(["--small"], id="small"), pytest.param([], id="full", marks=pytest.mark.validate)]


def run(name, table, out, options):
    launch(ROOT / "examples" / f"{name}.py", "--out", out, *options, ranks=2)
    return np.genfromtxt(out / table, delimiter=",", names=True)


@pytest.mark.parametrize("options", SIZES)
def test_the_madelung_constant_of_rock_salt(tmp_path, options):
    table = run("madelung", "madelung.csv", tmp_path, options)
    assert (abs(table["madelung"] - 1.747564595) < table["tolerance"]).all()


@pytest.mark.parametrize("options", SIZES)
@pytest.mark.validate
def test_a_blob_follows_its_closed_form_far_past_the_cfl_limit(tmp_path, options):
    history = run("convection_diffusion", "history.csv", tmp_path, options)
    assert history["cfl"].min() > 5
    assert history["error"].max() < 0.01
    np.testing.assert_allclose(history["mass"], 1, rtol=1e-12)
    assert {"blob.png", "blob.vtkhdf"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("options", SIZES)
@pytest.mark.validate
def test_the_vortex_ring_moves_at_saffmans_speed(tmp_path, options):
    ring = run("vortex_ring", "ring.csv", tmp_path, options)
    assert (ring["z"][-1] - ring["z"][0]) / ring["time"][-1] == pytest.approx(
        ring["saffman"].mean(), rel=0.05
    )
    assert {"ring.png", "ring.vtkhdf"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.ranks(1, 2)
def test_a_lamb_oseen_vortex_follows_its_closed_form(comm):
    """Vortex in cell, while the core turns by 3.6 radians and its peak falls by a sixth."""
    mesh, viscosity, dt = (
        ppm.Mesh(ppm.Box((-1, -1), (1, 1)), 72, walls="free", comm=comm),
        0.002,
        0.05,
    )
    poisson, (x, y) = ppm.Poisson(mesh), mesh.coordinates()
    r2 = x * x + y * y

    def exact(time):
        core = 0.04 + 4 * viscosity * time
        turning = -np.expm1(-r2 / core) / (2 * np.pi * r2)
        return mesh.field(np.exp(-r2 / core) / (np.pi * core)), mesh.field((-y * turning, x * turning))

    def rates(time, state):
        vorticity = mesh.deposit(state[:, :2], state[:, 2])
        diffusion = viscosity * mesh.cell_volume * vorticity.laplacian(order=4).at(state[:, :2])
        return np.column_stack([poisson.solve(vorticity).curl(order=4).at(state[:, :2]), diffusion])

    vortex = ppm.Particles(ppm.Topology(mesh.box, comm=comm))
    nodes = mesh.field((x, y)).values.reshape(-1, 2)
    vortex.add(nodes, circulation=exact(0)[0].values.ravel() * mesh.cell_volume)
    for _ in range(20):
        state = np.column_stack([vortex.x, vortex["circulation"]])
        state = ppm.stepping.rk2(rates, 0, state, dt)
        vortex.x[:], vortex["circulation"] = state[:, :2], state[:, 2]
        vortex = mesh.remesh(vortex, "circulation", threshold=1e-4, margin=2)
    vorticity = mesh.deposit(vortex, "circulation")
    for found, wanted in zip((vorticity, poisson.solve(vorticity).curl(order=4)), exact(1), strict=True):
        error = comm.allreduce(abs(found.values - wanted.values).max(), max) / comm.allreduce(
            wanted.values.max(), max
        )
        assert error < 0.005
