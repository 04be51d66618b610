"""No run is paid for twice, and a result predicts with none."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
from linear_model import DESIGN, PRIOR, WHITE, Counted, T, Y, assert_exact, calibrate, exact, line
from scipy import stats

import medsample as ms

NARROWER = dict.fromkeys(PRIOR, stats.truncnorm(-9, 9, scale=2))


def test_new_data_noise_and_prior_reuse_the_journal(tmp_path):
    simulate, path = Counted(line), tmp_path / "runs.sqlite"
    first = calibrate(ms.Calibration(simulate, observed=Y, noise=0.2), checkpoint=path)
    again = calibrate(ms.Calibration(simulate, observed=Y, noise=0.2), checkpoint=path)
    assert ms.evidence(again) == ms.evidence(first)
    model = ms.Calibration(simulate, observed=Y + 0.1, noise=0.3)
    result = calibrate(model, checkpoint=path, prior=NARROWER)
    assert_exact(result, *exact(0.09 * np.eye(8), Y + 0.1, prior_sd=2))
    assert len(set(simulate.calls)) <= 40
    journal = ms.read_journal(path)
    assert np.allclose(journal.outputs["y"], journal.points @ DESIGN.T)
    with pytest.raises(ValueError, match="has changed since the journal"):
        calibrate(ms.Calibration(lambda x: 1.0001 * line(x), observed=Y, noise=1), checkpoint=path)


def test_a_new_prior_reuses_the_journal_of_a_plain_function(tmp_path):
    function = Counted(lambda x: stats.norm.logpdf(Y, line(x), 0.2).sum())
    calibrate(function, checkpoint=tmp_path / "run.sqlite", max_evals=60)
    result = calibrate(function, checkpoint=tmp_path / "run.sqlite", max_evals=60, prior=NARROWER)
    assert_exact(result, *exact(WHITE, prior_sd=2))
    assert len(set(function.calls)) <= 60


@pytest.mark.parametrize("as_table", [False, True])
def test_runs_from_elsewhere_are_free(as_table):
    points = np.random.default_rng(0).normal(0, 3, (30, 2))
    outputs = points @ DESIGN.T
    table = pd.DataFrame(outputs).assign(slope=points[:, 1], level=points[:, 0])
    simulate = Counted(line)
    model = ms.Calibration(simulate, observed=Y, noise=0.2)
    result = calibrate(model, runs=table if as_table else (points, outputs), max_evals=10)
    assert_exact(result, *exact(WHITE))
    assert result.attrs["n_evals"] == len(simulate.calls) <= 10
    with pytest.raises(ValueError, match=r"`runs` cannot.*shape \(7,\)"):
        calibrate(model, runs=(points, outputs[:, 1:]))


def test_a_pool_gives_the_same_result():
    model, options = ms.Calibration(line, observed=Y, noise=0.2), ms.SampleOptions(batch_size=8)
    with ThreadPoolExecutor(2) as pool:
        pooled = calibrate(model, pool=pool, options=options, max_evals=80)
    assert ms.evidence(pooled) == ms.evidence(calibrate(model, options=options, max_evals=80))
    assert_exact(pooled, *exact(WHITE))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_a_saved_result_predicts_and_cross_validates(correlation, tmp_path):
    noise = 0.04 * correlation ** np.abs(np.subtract.outer(range(8), range(8)))
    y = pd.Series(np.r_[Y[:7], np.nan], pd.Index(T, name="time"))
    model = ms.Calibration(line, observed=y, noise=noise if correlation else 0.2)
    calibrate(model, draws=1000).to_netcdf(tmp_path / "run.nc")
    result = ms.predict(az.from_netcdf(tmp_path / "run.nc"))
    mean, covariance, log_z = exact(noise, y.values)
    spread = np.sqrt((DESIGN @ covariance @ DESIGN.T).diagonal())
    outputs, new = (result[group]["y"] for group in ("predictions", "posterior_predictive"))
    assert new.dims == ("chain", "draw", "time") and (new["time"] == T).all()
    assert outputs.mean(("chain", "draw")).values == pytest.approx(DESIGN @ mean, abs=0.015)
    assert new.std(("chain", "draw")).values == pytest.approx(np.hypot(spread, 0.2), rel=0.05)
    # The mean of 1 / p(y_i | the rest) over the posterior is Z without y_i, over Z.
    without = np.array([exact(noise, np.where(np.arange(8) == i, np.nan, y))[2] for i in range(7)])
    inverses = np.exp(-result["log_likelihood"]["y"]).mean(("chain", "draw"))
    assert np.log(inverses.values[1:6]) == pytest.approx(without[1:6] - log_z, abs=0.05)
    titles = [axes.get_title() for axes in ms.plot_run(result).axes]
    assert {"The data in the predictive band", "Residuals"} <= set(titles)


def test_only_a_calibration_predicts_or_imports_runs(stub_route):
    with pytest.raises(ValueError, match="no outputs of a simulator"):
        ms.predict(calibrate(lambda x: 0.0, max_evals=None))
    with pytest.raises(ValueError, match=r"needs an `ms\.Calibration`"):
        calibrate(lambda x: 0.0, runs=([[0, 0]], [[0]]))
