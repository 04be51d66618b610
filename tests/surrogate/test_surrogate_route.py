"""`ms.sample` on a small budget, through the public names."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import medsample as ms
from benchmarks.problems import PROBLEMS
from benchmarks.surrogate.marks import score

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")

BOX = [(-8, 9)] * 2
LOG_Z = np.log(2 * np.pi)


def bowl(x):
    return -np.sum(np.square(x), axis=-1) / 2


def sample(function=bowl, **keywords):
    defaults = {"bounds": BOX, "max_evals": 60, "draws": 500, "random_seed": 0}
    return ms.sample(function, progressbar=False, **defaults | keywords)


def draws_of(result):
    x = result["posterior"]["x"].values
    return x.reshape(-1, x.shape[-1])


def normal_gap(result):
    return max(stats.kstest(column, "norm").statistic for column in draws_of(result).T)


@pytest.fixture(scope="module")
def result():
    return sample()


def test_a_small_budget_takes_the_surrogate_route_and_says_so(result):
    attrs, found = result["posterior"].attrs, ms.evidence(result)
    assert (attrs["route"], attrs["draws_from"]) == ("surrogate", "surrogate")
    assert attrs["n_evals"] <= 60
    assert attrs["total_variation"] < 0.01
    assert abs(found.log_z - LOG_Z) < 4 * found.se < 0.08
    assert normal_gap(result) < 0.03


def test_the_result_works_with_the_other_functions(result):
    weighted = ms.weighted_sample(result)
    assert weighted.weights @ weighted.points**2 == pytest.approx(1, abs=0.05)
    assert ms.thin(result, 20).points.std(axis=0) == pytest.approx(1, abs=0.15)
    assert all(axes.has_data() for axes in ms.plot_run(result).axes)
    plt.close("all")


def test_the_route_can_be_chosen():
    assert sample(max_evals=20_000)["posterior"].attrs["route"] == "exact"
    early = sample(max_evals=20_000, method="surrogate")["posterior"].attrs
    assert (early["route"], early["n_evals"] < 600) == ("surrogate", True)
    with pytest.raises(ValueError, match="method"):
        sample(lambda x: pytest.fail("evaluated"), method="fast")
    with pytest.raises(ValueError, match="`init` must be"):
        sample(lambda x: pytest.fail("evaluated"), init=np.zeros((50, 5)))


@pytest.mark.parametrize(("weight", "n_images"), [(0.5, 2), (0.3, 1)])
def test_exchanged_labels_are_found_whether_or_not_they_are_a_symmetry(weight, n_images):
    def labelled(x):
        return np.logaddexp(
            np.log(weight) + bowl((x - [-2, 6]) / 0.2),
            np.log(1 - weight) + bowl((x - [6, -2]) / 0.2),
        )

    result = sample(labelled, max_evals=200, vectorized=True)
    assert result["posterior"].attrs["mode_images"] == n_images
    assert np.mean(draws_of(result)[:, 0] < 2) == pytest.approx(weight, abs=0.03)
    assert ms.evidence(result).log_z == pytest.approx(LOG_Z + 2 * np.log(0.2), abs=0.05)


def test_the_measured_error_is_near_the_true_one():
    # No surrogate can follow the ripple, which moves 0.9 / π of the mass.
    def rippled(x):
        return bowl(x) + np.log1p(0.9 * np.sin(1e3 * x[0]))

    with pytest.warns(ms.MedsampleWarning, match="total variation"):
        result = sample(rippled, max_evals=200)
    found = ms.evidence(result)
    assert result["posterior"].attrs["total_variation"] == pytest.approx(0.9 / np.pi, abs=0.1)
    assert abs(found.log_z - LOG_Z) < 4 * found.se


@pytest.mark.parametrize("budget", [1, 5, 20])
def test_too_small_a_budget_warns_before_the_first_evaluation(budget):
    with pytest.raises(ms.MedsampleWarning, match="at least 26"):
        sample(lambda x: pytest.fail("evaluated"), max_evals=budget)
    with pytest.warns(ms.MedsampleWarning):
        result = sample(max_evals=budget)
    assert not ms.evidence(result).reliable
    assert result["posterior"].attrs["n_evals"] <= budget


def test_blobs_are_exact_because_the_draws_were_evaluated():
    result = sample(lambda x: (bowl(x), {"sum": x.sum()}), max_evals=400)
    assert result["posterior"].attrs["draws_from"] == "evaluations"
    np.testing.assert_array_equal(result["blobs"]["sum"].values.ravel(), draws_of(result).sum(1))
    assert normal_gap(result) < 0.04


@pytest.mark.parametrize("zero", [-np.inf, -1e10])
def test_zero_density(zero):
    result = sample(lambda x: bowl(x) if x[0] < x[1] else zero, max_evals=160)
    assert ms.evidence(result).log_z == pytest.approx(LOG_Z - np.log(2), abs=0.05)
    assert np.mean(np.diff(draws_of(result)) < 0) < 0.02


def test_a_floor_alone_is_not_trusted():
    with pytest.warns(ms.MedsampleWarning, match="stand-in for zero"):
        sample(lambda x: -999.0)


def test_pools_checkpoints_and_ask_and_tell_agree(tmp_path):
    call = {"bounds": BOX, "max_evals": 48, "draws": 100, "random_seed": 0}
    call["options"] = ms.SampleOptions(batch_size=12)
    with ThreadPoolExecutor(2) as pool:
        first = sample(pool=pool, checkpoint=tmp_path / "run", **call)
    calls = []
    resumed = sample(lambda x: calls.append(x) or bowl(x), checkpoint=tmp_path / "run", **call)
    assert len(calls) <= 12  # which check that the function is the same
    loop, sizes = ms.AskTell(tmp_path / "told", ms.sample, **call), []
    while len(points := loop.ask()):
        sizes.append(len(points))
        loop.tell(points, bowl(points))
    assert sizes[:2] == [12, 12]
    assert not np.any(np.remainder(sizes, 12))
    for other in (resumed, loop.result()):
        np.testing.assert_array_equal(draws_of(other), draws_of(first))


@pytest.mark.parametrize("budget", [40, 55])
def test_another_seed_pays_only_for_what_the_checkpoint_lacks(budget, tmp_path):
    paid = sample(max_evals=40, checkpoint=tmp_path / "run")["posterior"].attrs["n_evals"]
    result = sample(max_evals=budget, random_seed=1, checkpoint=tmp_path / "run")
    assert paid <= len(ms.read_journal(tmp_path / "run")) <= budget
    assert normal_gap(result) < 0.03


def test_a_misleading_init_does_not_hide_the_mass():
    elsewhere = np.random.default_rng(0).normal([6, -6], 0.05, (1, 200, 2))

    def with_a_decoy(x):
        return np.logaddexp(bowl(x), bowl((x - [6, -6]) / 0.05) - 3)

    assert normal_gap(sample(with_a_decoy, max_evals=600, init=elsewhere)) < 0.03


@pytest.mark.parametrize("budget", [60, None])
def test_init_leads_either_route_to_a_needle(budget):
    def needle(x):
        return bowl((x - 5) / 1e-3) if np.abs(x - 5).max() < 0.01 else -np.inf

    earlier = np.random.default_rng(0).normal(5.001, 1e-3, (1, 200, 2))
    found = ms.evidence(sample(needle, max_evals=budget, init=earlier))
    assert found.log_z == pytest.approx(LOG_Z + 2 * np.log(1e-3), abs=0.05)


def test_running_out_of_time_returns_what_was_learnt(monkeypatch):
    calls = []
    monkeypatch.setattr("time.monotonic", lambda: float(len(calls)))
    with pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        result = sample(lambda x: calls.append(x) or bowl(x), max_evals=300, max_seconds=40)
    assert 40 <= result["posterior"].attrs["n_evals"] == len(calls) < 50
    assert normal_gap(result) < 0.05


def test_the_report_gives_the_modes_and_their_weights(result):
    def two_hills(x):
        return np.logaddexp(np.log(0.3) + bowl(x - [4, 5]), np.log(0.7) + bowl(x + 3))

    two = sample(two_hills, max_evals=300)
    np.testing.assert_allclose(two["posterior"].attrs["mode_weights"], [0.7, 0.3], atol=0.03)
    assert "2 found" in ms.report(two)
    assert "1 found" in ms.report(result)


def test_a_tail_far_longer_than_the_first_design_is_followed():
    found = sample(lambda x: -np.abs(x[0]) / 300, bounds=None, x0=[1], max_evals=150)
    assert ms.evidence(found).log_z == pytest.approx(np.log(600), abs=0.05)


def test_a_large_budget_does_not_stop_on_a_ridge_in_raw_units():
    run = score(PROBLEMS["raw_regression"], 4000, 0, draws=1000)[0]
    assert run.right and not run.warned
