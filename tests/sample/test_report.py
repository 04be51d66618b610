import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import medsample as ms
from medsample._interop.arviz import import_arviz

az = import_arviz()
QUIET = {"draws": 500, "random_seed": 0, "progressbar": False}
Y = np.array([0.3, -0.8, 1.1, 0.4, 0.0])


@pytest.fixture(scope="module")
def two_modes():
    def log_density(x):
        return np.logaddexp(np.log(3) - (x[0] + 6) ** 2 / 2, -((x[0] - 6) ** 2) / 2)

    return ms.sample(log_density, bounds={"place": (-20, 20)}, **QUIET)


def test_a_report_says_the_same_from_a_file(two_modes, tmp_path):
    text = ms.report(two_modes)
    assert f"{ms.evidence(two_modes).log_z:.3f}" in text
    assert text.endswith("Doubts   None.")
    assert repr(text) == text and text._repr_html_().count("<tr>") == 6
    two_modes.to_netcdf(tmp_path / "run.nc")
    assert ms.report(az.from_netcdf(tmp_path / "run.nc")) == text


def test_a_report_of_a_released_result():
    result = az.from_netcdf(Path(__file__).parent / "data" / "format1_arviz0.nc")
    assert "exact" in ms.report(result) and "recorded no bound" in ms.report(result)


def test_tables_and_pooled_chains_take_one_line(two_modes):
    assert az.extract(two_modes, keep_dataset=True).to_dataframe()["place"].size == 2000
    if az.__version__.startswith("0."):
        runs = [az.InferenceData(posterior=two_modes.posterior)] * 2
        assert az.concat(runs, dim="chain").posterior["place"].shape == (8, 500)


def test_pointwise_log_likelihoods_give_the_exact_leave_one_out_score():
    def log_likelihood(x):
        pointwise = stats.norm.logpdf(Y, x)
        return pointwise.sum(axis=1), {"log_likelihood": pointwise}

    result = ms.sample(log_likelihood, prior=[stats.norm()], vectorized=True, **QUIET)
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / len(Y), np.sqrt(1 + 1 / len(Y))).sum()
    score = az.loo(result)["elpd_loo" if az.__version__ < "1" else "elpd"]
    assert float(score) == pytest.approx(exact, abs=0.1)


def test_a_report_gives_each_mode_s_weight_and_place(two_modes):
    listed = re.findall(r"weight (\S+) near place=(\S+)", ms.report(two_modes))
    np.testing.assert_allclose(
        np.array(listed, float), [[0.75, -6], [0.25, 6]], atol=0.04, rtol=0.05
    )
    assert "95% confidence" in " ".join(ms.report(two_modes).split())


def test_a_report_of_the_surrogate_route_gives_its_measured_error():
    result = ms.sample(lambda x: -x @ x / 2, bounds=[(-9, 9)] * 2, max_evals=100, **QUIET)
    text = " ".join(ms.report(result).split())
    assert text.startswith("Route surrogate")
    assert f"about {result['posterior'].attrs['total_variation']:.2g}." in text
