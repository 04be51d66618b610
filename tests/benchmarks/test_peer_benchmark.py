import shutil

import numpy as np
import pytest
from scipy import stats

from benchmarks import measures
from benchmarks.peers import records
from benchmarks.peers.samplers import FastPrior
from benchmarks.peers.tables import markdown, record, summarise
from benchmarks.problems import PROBLEMS


@pytest.mark.parametrize("name", ["banana", "galaxy_3UE"])
def test_closed_form_priors_match_scipy(name):
    prior = PROBLEMS[name].prior
    fast, u = FastPrior(prior), np.random.default_rng(0).random((20, len(prior)))
    x = fast.from_unit_cube(u)
    assert np.allclose(x.T, [d.ppf(column) for d, column in zip(prior, u.T, strict=True)])
    assert np.allclose(fast.from_unit_cube(u[0]), x[0])
    exact = sum(d.logpdf(column) for d, column in zip(prior, x.T, strict=True))
    assert np.ptp(fast.log_density(x) - exact) < 1e-9


def test_weights_count_as_repeats_in_the_kolmogorov_distance():
    rng = np.random.default_rng(0)
    a, b, repeats = rng.normal(size=50), rng.normal(size=80), rng.integers(1, 5, 50)
    found = measures.kolmogorov(a, repeats / repeats.sum(), b, np.full(80, 1 / 80))
    assert found == pytest.approx(stats.ks_2samp(np.repeat(a, repeats), b).statistic)


def test_exact_draws_have_a_moment_error_of_one_over_n(tmp_path):
    problem, rng, n = PROBLEMS["banana"], np.random.default_rng(0), 200
    errors = [
        n * measures.moment_error(problem, problem.draw(rng, n), np.full(n, 1 / n), tmp_path)
        for _ in range(500)
    ]
    assert abs(np.mean(errors) - 1) < 4 * stats.sem(errors)


def test_the_ratio_ignores_wrong_and_unfinished_peers(tmp_path):
    def run(sampler, ess, gap=0.01, status="finished"):
        sample = {"ess": ess, "gap": gap, "moment_error": 1 / ess}
        return {
            "sampler": sampler, "problem": "normal5", "status": status, "evals": 1000, "cpu": 1.0,
            "version": "9", "cap": 600,
            "peak_mb": 100, "log_z_error": 0.0, "log_z_se": 0.01, "samples": {"bulk": sample},
        }  # fmt: skip

    runs = [run("medsample", 600), run("emcee", 20), run("PyMC-SMC", 900, gap=0.2)]
    runs.append(run("dynesty", 900, status="unfinished"))
    runs.append(run("nautilus", 900, status="failed"))
    folder = shutil.copytree(records.RESULTS, tmp_path / "results")
    for each in [run("emcee", 5), *runs]:  # the later run of emcee replaces the earlier
        record([each], folder)
    assert summarise(["banana"], folder) == summarise(["banana"], records.RESULTS) != {}
    assert records.read("nautilus", folder) == records.read("nautilus")
    text = markdown(summarise(["normal5"], folder))
    assert text.count("| `normal5` | emcee | ") == 1
    assert "| `normal5` | emcee (bulk) | 20 | 600 | 30 |" in text
    assert "| PyMC-SMC | 1 **wrong** |" in text
    assert "| dynesty | 1 unfinished |" in text
