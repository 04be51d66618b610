"""The result as an ArviZ container, on disk, and in plots."""

import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import medsample as ms
from medsample._interop.arviz import build_container, import_arviz

az = import_arviz()
DATA = Path(__file__).parent / "data"
Y = np.array([1.2, 0.3, 2.1])
PRIOR = {"mu": stats.norm(0, 10), "sd": stats.halfnorm()}


def log_likelihood(x):
    return stats.norm.logpdf(Y, x[:, :1], x[:, 1:]).sum(axis=1)


@pytest.fixture(scope="module")
def result():
    options = ms.SampleOptions(temperatures=(10, 1))
    return ms.sample(
        log_likelihood, prior=PRIOR, vectorized=True, random_seed=2**70, options=options
    )


def test_arviz_works_on_it(result):
    assert type(result) is type(build_container({"posterior": {"a": np.zeros((1, 2))}}))
    assert list(az.summary(result).index) == ["mu", "sd"]
    assert float(az.ess(result)["mu"]) > 2000
    assert float(az.rhat(result)["sd"]) < 1.01
    assert az.plot_trace(result) is not None


def test_sample_stats(result):
    mu, sd = (result["posterior"][name].values.ravel() for name in PRIOR)
    expected = log_likelihood(np.c_[mu, sd]) + PRIOR["mu"].logpdf(mu) + PRIOR["sd"].logpdf(sd)
    np.testing.assert_allclose(result["sample_stats"]["lp"].values.ravel(), expected, atol=1e-9)
    assert 0.5 < result["sample_stats"]["acceptance_rate"].values.mean() < 1


def test_survives_netcdf(result, tmp_path):
    result.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert ms.evidence(loaded) == ms.evidence(result)
    np.testing.assert_array_equal(
        ms.weighted_sample(loaded).points, ms.weighted_sample(result).points
    )
    assert int(loaded.attrs["random_seed"]) == 2**70
    assert loaded.attrs["n_evals"] == result.attrs["n_evals"]
    assert loaded.attrs["medsample_version"] == ms.__version__


@pytest.mark.parametrize("generation", [0, 1])
def test_files_of_format_1_open_whole(generation):
    """The files hold a standard normal kernel on (-10, 10), saved by each ArviZ generation."""
    loaded = az.from_netcdf(DATA / f"format1_arviz{generation}.nc")
    found = ms.evidence(loaded)
    assert found.reliable and found.log_z == pytest.approx(0.9189, abs=4 * found.se)
    assert loaded["posterior"]["a"].shape == (2, 100)
    weighted = ms.weighted_sample(loaded)
    assert weighted.weights @ weighted.variables["a"] ** 2 == pytest.approx(1, abs=0.3)
    assert len(ms.plot_run(loaded).axes) >= 4


def test_foreign_and_newer_results_are_refused(result):
    with pytest.raises(ValueError, match="bridge_sampling"):
        ms.evidence(build_container({"posterior": {"a": np.zeros((1, 2))}}))
    newer = result.copy()
    newer["posterior"].attrs["medsample_format"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        ms.evidence(newer)


def test_plot_run(result):
    figure = ms.plot_run(result, parameters=("sd", "mu"))
    assert figure.axes[2].get_xlabel() == "sd"
    with pytest.raises(ValueError, match="`parameters`"):
        ms.plot_run(result, parameters=["nu"])
    assert ms.plot_run(result, parameters=np.int64(1)).axes[2].get_xlabel() == "sd"


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (1, 500), (7, 3)])
def test_any_shape(chains, draws):
    result = ms.sample(lambda x: -x @ x, x0=[1], chains=chains, draws=draws, random_seed=0)
    assert result["posterior"]["x"].shape == (chains, draws, 1)


@pytest.mark.parametrize("shown", [True, False])
def test_progress(capsys, shown):
    def slow(x):
        time.sleep(0.02)
        return -np.square(x).sum(axis=1)

    result = ms.sample(slow, x0=[1], vectorized=True, random_seed=0, progressbar=shown)
    assert (f"{result.attrs['n_evals']:,} evaluations" in capsys.readouterr().err) == shown
