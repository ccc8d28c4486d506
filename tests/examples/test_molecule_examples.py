import numpy as np
import pytest

from tests.support import ROOT, launch


def run(name, folder, *options, table, ranks=2):
    done = launch(ROOT / "examples" / f"{name}.py", "--out", folder, *options, ranks=ranks)
    print(done.stdout)
    assert "Warning" not in done.stderr
    assert list(folder.glob("*.png"))
    return table and np.genfromtxt(folder / table, delimiter=",", names=True)


def sizes(*long):
    return pytest.mark.parametrize(
        "size", [["--small"], pytest.param(long, marks=pytest.mark.validate)], ids=["small", "full"]
    )


@pytest.mark.validate
def test_hybrid_diffusion_draws_all_figures(tmp_path):
    run("hybrid_diffusion", tmp_path, "--small", table=None)
    assert {path.name for path in tmp_path.iterdir()} == {"profiles.png", "spread.png"}


@pytest.mark.validate
def test_hybrid_diffusion_writes_the_same_counts_on_any_rank_count(tmp_path):
    options = "--overlap", 0.1, "--runs", 101, "--seed", 4
    two, one = (
        run("hybrid_diffusion", tmp_path / str(n), *options, table="counts.csv", ranks=n) for n in (2, None)
    )
    assert two.tolist() == one.tolist()
    assert np.shape(two.tolist()) == (101, 10)
    assert np.sum(two.tolist()) / 101 == pytest.approx(11.497, abs=4 * (11.6 / 101) ** 0.5)


@sizes("--runs", 40)
@pytest.mark.validate
def test_morphogen_profiles_match_their_closed_forms(tmp_path, size):
    found = run("morphogen", tmp_path, *size, table="profiles.csv")
    x = found["x"]
    for name in ("influx", "production"):
        exact = found[f"{name}_exact"]
        assert (np.abs(found[name] - exact) < 4.5 * found[f"{name}_error"] + 0.002 * exact).all()
    if "--small" not in size:
        left, right = np.sinh(0.5) * np.cosh(x + 1), np.sinh(2) - np.sinh(1.5) * np.cosh(1 - x)
        np.testing.assert_allclose(found["influx_exact"], 1000 * np.cosh(1 - x) / np.sinh(2), rtol=2e-3)
        np.testing.assert_allclose(
            found["production_exact"], 2000 * np.where(x < 0.5, left, right) / np.sinh(2), rtol=2e-3
        )


@sizes("--runs", 6)
@pytest.mark.validate
def test_chemisorption_matches_pure_brownian_dynamics(tmp_path, size):
    found = run("chemisorption", tmp_path, *size, table="bound.csv")[1:]
    # Six runs say little about their own spread, so it is pooled over time.
    error = np.sqrt(np.mean(found["hybrid_error"] ** 2 + found["brownian_error"] ** 2))
    assert np.abs(found["hybrid"] - found["brownian"]).max() < 4.5 * error < 0.1 * found["brownian"][-1]


@sizes("--runs", 20)
def test_chemotaxis_keeps_its_cells_and_alpha_decays(tmp_path, size):
    found, runs = run("chemotaxis", tmp_path, *size, table="populations.csv"), 4 if "--small" in size else 20
    left = np.exp(-10 * found["time"])
    assert (np.abs(found["alpha"] - 100 * left) <= 4 * np.sqrt(100 * left * (1 - left) / runs)).all()
    np.testing.assert_allclose(found["alpha"] + found["beta"], 200, rtol=1e-13)
