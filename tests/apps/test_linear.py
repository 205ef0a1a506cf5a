import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from sparsense.apps.cli.recover import parse_model
from sparsense.apps.linear import phase_transition, plot
from sparsense.datasets import open_result, write_result
from sparsense.recovery import Block, Sparse


def test_phase_transition_shows_the_gain_of_structure(tmp_path):
    models = {"plain $x^$": Sparse(12), "blocks": Block(6, 2)}
    sweep = phase_transition(120, [13, 30, 90], models, ["htp", "cosamp"], trials=8, rng=0)
    shares = sweep.success.sel(solver="htp").values
    assert shares[0, 0] == 0 and shares[0, 1] < 0.3 < shares[1, 1] and (shares[:, 2] == 1).all()
    write_result(sweep, tmp_path / "sweep.nc")
    xr.testing.assert_identical(open_result(tmp_path / "sweep.nc"), sweep)
    plot(sweep).savefig(tmp_path / "sweep.png")


def test_command_on_npz_and_mat(cli, refused):
    cli("simulate", "recover", "-o", "p.npz")
    A, y, x = np.load("p.npz").values()
    assert "20 non-zeros" in cli("recover", "p.npz", "-o", "p.nc", "--plot", "p.png").out
    np.testing.assert_allclose(open_result("p.nc").x, x, atol=0.05)
    scipy.io.savemat("p.mat", {"Phi": scipy.sparse.csc_array(A), "first": y, "second": np.c_[y, 1j * y]})
    assert "--data" not in cli("recover", "p.mat", "--data", "first", "--model", "sparse:20").err
    cli("recover", "p.mat", "--data", "second", "--joint", "-o", "m.nc", "--plot", "m.png")
    np.testing.assert_allclose(open_result("m.nc").x, np.c_[x, 1j * x], atol=0.05)
    assert "sparsity 601" in refused("recover", "p.npz", "--model", "sparse:601")
    assert "--model" in refused("recover", "p.npz", "--model", "Sparse(print(1))")
    assert "rows must match" in refused("recover", "p.npz", "--data", "true_x")


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("block:5", (None,)),
        ("Block(size=5, k=2)", (2,)),
        ("hierarchical:30x100:4x20", (4, 20)),
        ("levels:10,20:1,2", (1, 2)),
        ("tree:16x16:9", (9,)),
        ("clustered:8:2", (8, 2)),
    ],
)
def test_models_on_the_command_line(text, counts):
    assert parse_model(text).counts == counts


@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_error_bars_and_outliers_reach_the_file(cli, method):
    rng, x = np.random.default_rng(0), np.zeros(200)
    x[[5, 50, 120]] = 1, 2, 3
    A = rng.standard_normal((80, 400)).view(complex)
    np.savez(
        "a.npz", A=A, y=A @ x + 0.05 * rng.standard_normal(160).view(complex) + 300 * (np.arange(80) == 9)
    )
    said = cli(
        "recover", "a.npz", "--model", 3, "--method", method, "--nonnegative", "-o", "a.nc", "--plot", "a.png"
    )
    result = open_result("a.nc")
    assert "1 gross outlier" in said.err and np.flatnonzero(result.outlier).tolist() == [9]
    assert result.verdict == "ok" and np.flatnonzero(result.support).tolist() == [5, 50, 120]
    assert result.x.dtype == float and (np.abs(result.x - x) < 4 * result.deviation + 1e-3).all()
    assert (result.probability[[5, 50, 120]] > 0.99).all()
