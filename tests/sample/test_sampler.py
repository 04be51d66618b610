"""The sampler on posteriors with known answers, and what it says when it cannot cope."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import medsample as ms
from benchmarks.problems import PROBLEMS
from medsample._evidence.diagnostics import bulk_ess

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")


class Recorded:
    def __init__(self, function):
        self.function, self.batches = function, []

    def __call__(self, x):
        self.batches.append(x.copy())
        return self.function(x)

    @property
    def points(self):
        return np.vstack(self.batches)


def run(name, function=None, **keywords):
    problem = PROBLEMS[name]
    keywords = {"vectorized": True, "random_seed": 3, "progressbar": False, **keywords}
    return ms.sample(function or problem.function, prior=problem.prior, **keywords)


def assert_matches(result, exact, log_z, slack=0.002):
    x = result["posterior"]["x"].values
    for draws, truth in zip(np.moveaxis(x, 2, 0), exact.T, strict=True):
        # 2.3 is the 1 - 5e-5 quantile of Kolmogorov's distribution.
        limit = 2.3 * np.sqrt(1 / bulk_ess(draws) + 1 / len(truth))
        assert stats.ks_2samp(draws.ravel(), truth, method="asymp").statistic < limit
    found = ms.evidence(result)
    assert found.reliable and found.se < 0.02
    assert found.log_z == pytest.approx(log_z, abs=4 * found.se + slack)


@pytest.mark.parametrize("name", ["banana", "twenty_modes", "normal30", "funnel10", "hidden_mode"])
def test_posteriors_with_exact_draws(name):
    problem = PROBLEMS[name]
    assert_matches(run(name), problem.draw(np.random.default_rng(0), 20_000), problem.log_z)


@pytest.mark.parametrize(
    "name", ["orbit", "change_point", "raw_regression", "spike_and_slab", "centred_schools"]
)
def test_posteriors_as_users_write_them(name):
    posterior = PROBLEMS[name]
    result = ms.sample(
        posterior.function, vectorized=True, random_seed=3, progressbar=False,
        **posterior.keywords,
    )  # fmt: skip
    assert_matches(result, posterior.exact, posterior.log_z)


@pytest.mark.parametrize("absent", [None, (2, 1, 0)])
def test_three_given_modes_imply_every_labelling_that_is_there(absent):
    orders = [order for order in itertools.permutations(range(3)) if order != absent]
    centres = np.array([-7.0, 1.0, 5.0])[np.array(orders)]

    def log_density(x):
        # Each mode is a pinprick on a plain, so only the symmetry can lead to it.
        squares = np.square((x[:, None] - centres) / 0.01).sum(axis=2)
        return np.maximum(special.logsumexp(-squares / 2, axis=1), -60)

    result = ms.sample(
        log_density, bounds=[(-10, 10)] * 3, x0=centres[:3], vectorized=True, random_seed=0,
        progressbar=False,
    )  # fmt: skip
    found = ms.evidence(result)
    log_z = np.log(len(orders)) + 1.5 * np.log(2 * np.pi * 1e-4)
    assert found.log_z == pytest.approx(log_z, abs=4 * found.se)


def test_galaxy_mixture_visits_all_six_label_modes_equally():
    result = run("galaxy_3UE")
    orders = np.argsort(result["posterior"]["x"].values[:, :, :3]).reshape(-1, 3)
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert counts / counts.sum() == pytest.approx(np.full(6, 1 / 6), abs=0.03)
    assert ms.evidence(result).log_z == pytest.approx(-226.789, abs=0.04)


def test_fixed_ladder_is_followed():
    result = run("three_normals", options=ms.SampleOptions(temperatures=(30, 5, 1), med_points=12))
    course = result["exploration"]
    assert course["temperature"].values[:3] == pytest.approx([30, 5, 1])
    assert (course["point_stage"].values == 1).sum() == 12
    problem = PROBLEMS["three_normals"]
    assert_matches(result, problem.draw(np.random.default_rng(0), 20_000), problem.log_z)


def test_error_bars_cover_the_truth():
    def gamma_kernel(x):
        return (2 * np.log(x) - x).sum(axis=1)

    scores = []
    for seed in range(40):
        result = ms.sample(
            gamma_kernel, bounds=[(0, None)] * 2, vectorized=True, random_seed=seed,
            progressbar=False, draws=500, options=ms.SampleOptions(effort=0.3),
        )  # fmt: skip
        found = ms.evidence(result)
        scores.append((found.log_z - 2 * np.log(2)) / found.se)
    assert abs(np.mean(scores)) < 4 / np.sqrt(40)
    assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(80))


def test_weighted_sample_is_right_and_worth_more_than_the_chains():
    result = run("banana")
    weighted = ms.weighted_sample(result)
    assert weighted.weights.sum() == pytest.approx(1)
    assert weighted.ess > bulk_ess(result["posterior"]["x"].values[:, :, 0])
    means = weighted.weights @ weighted.points
    assert means == pytest.approx([0, 0], abs=4 * 10 / np.sqrt(weighted.ess))


def test_no_point_is_paid_for_twice_or_lies_outside():
    function = Recorded(PROBLEMS["banana"].function)
    result = run("banana", function)
    points, (low, high) = function.points, PROBLEMS["banana"].bounds.T
    assert len(np.unique(points, axis=0)) == len(points) == result.attrs["n_evals"]
    assert ((points > low) & (points < high)).all()
    assert result.attrs["n_rounds"] < 300


@pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")  # the first seed is random
def test_recorded_seed_repeats_the_run_and_more_draws_continue_it():
    first = run("three_normals", random_seed=None, draws=300, options=ms.SampleOptions(effort=2))
    again = run(
        "three_normals",
        random_seed=first.attrs["random_seed"],
        draws=300,
        options=ms.SampleOptions(effort=2),
    )
    np.testing.assert_array_equal(first["posterior"]["x"], again["posterior"]["x"])
    short, long = run("three_normals", draws=300), run("three_normals", draws=900)
    np.testing.assert_array_equal(short["posterior"]["x"], long["posterior"]["x"][:, :300])


@pytest.mark.parametrize("budget", [1, 7, 60, 400, 1500, 3000, 8000])
@pytest.mark.parametrize("where", [{"bounds": [(-40, 40), (-50, 10)]}, {"x0": [1, 1]}])
def test_exhausted_budget_returns_what_it_has(budget, where):
    function = Recorded(PROBLEMS["banana"].function)
    with pytest.warns(ms.MedsampleWarning, match=f"max_evals={budget} was reached"):
        result = ms.sample(
            function,
            method="exact",
            vectorized=True,
            max_evals=budget,
            random_seed=0,
            progressbar=False,
            **where,
        )
    assert len(function.points) <= budget
    assert not ms.evidence(result).reliable
    assert np.isfinite(result["posterior"]["x"].values).all()


def test_a_proposal_that_cannot_fit_is_distrusted():
    def needles(x):  # thousands of equal, sharp modes
        return 30 * np.cos(40 * x).sum(axis=1)

    with pytest.warns(ms.MedsampleWarning, match="effort"):
        result = ms.sample(
            needles, bounds=[(0, 1)] * 5, vectorized=True, random_seed=0, progressbar=False,
            draws=300, options=ms.SampleOptions(effort=0.1, steps_per_draw=2),
        )  # fmt: skip
    assert not ms.evidence(result).reliable


def test_warns_above_the_intended_number_of_parameters():
    with pytest.warns(ms.MedsampleWarning) as caught:
        ms.sample(
            lambda x: -np.square(x).sum(axis=1), bounds=[(-5, 5)] * 51, vectorized=True,
            max_evals=500, draws=10, random_seed=0, progressbar=False,
        )  # fmt: skip
    assert "up to 50 parameters" in str(caught[0].message)


@pytest.mark.parametrize(
    "keywords",
    [{"effort": 0}, {"recipe": "other"}, {"temperatures": (1, 5)}, {"med_points": 1}],
)
def test_bad_options_name_the_field(keywords):
    with pytest.raises(ValueError, match=f"`{next(iter(keywords))}`"):
        ms.SampleOptions(**keywords)
