"""`ms.med(method="smed")` and its surrogate, through the public names."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import medsample as ms
from benchmarks.problems import PROBLEMS
from benchmarks.surrogate.posteriors import FURTHER
from medsample import doe

pytestmark = pytest.mark.filterwarnings(
    "error::medsample.MedsampleWarning", "error::RuntimeWarning"
)

BOX = [(-10, 10)] * 2
SCALES = np.array([1e-8, 1e8])
IN_THREES = ms.MEDOptions(batch_size=3)  # a third of the fits
GRID = np.array([[0.0, 0.0], [1.0, -1.0], [0.3, 2.0]])


def bowl(x):
    return -np.sum(np.square(x), axis=-1) / 2


def smed(function, n, **keywords):
    return ms.med(function, n, method="smed", progressbar=False, **keywords)


def solve(problem, budget, **keywords):
    keywords |= {"prior": problem.prior, "vectorized": True, "max_evals": budget}
    return smed(problem.function, 20, options=IN_THREES, **keywords)


def log_ratios(design, problem):
    """The surrogate less the true log posterior, at exact draws."""
    x = problem.draw(np.random.default_rng(0), 2000)
    log_prior = sum(d.logpdf(column) for d, column in zip(problem.prior, x.T, strict=True))
    return design.surrogate(x) - problem.function(x) - log_prior


@pytest.fixture(scope="module")
def skewed():
    return solve(PROBLEMS["skewed2"], 110)


def test_the_whole_budget_is_spent_and_the_best_points_returned(skewed):
    assert skewed.n_evals == len(np.unique(skewed.evaluated_points, axis=0)) == 110
    assert skewed.points.shape == (20, 2)
    assert skewed.log_density.min() > skewed.evaluated_log_density.max() - 8
    assert skewed.reliable
    assert skewed.surrogate.loo_error < 0.02


def test_sampling_the_surrogate_gives_the_posterior_and_evidence(skewed):
    problem = PROBLEMS["skewed2"]
    idata = ms.sample(
        skewed.surrogate, bounds=problem.bounds, vectorized=True, random_seed=0, progressbar=False
    )
    draws = idata["posterior"]["x"].values.reshape(-1, 2)
    exact = problem.draw(np.random.default_rng(0), 50_000)
    assert stats.ks_2samp(draws, exact, method="asymp").statistic.max() < 0.025
    assert ms.evidence(idata).log_z == pytest.approx(problem.log_z, abs=0.025)


def test_the_surrogate_takes_one_point_or_many_and_pickles(skewed):
    surrogate = pickle.loads(pickle.dumps(skewed)).surrogate
    assert isinstance(surrogate([0, 3]), float)
    assert surrogate(GRID) == pytest.approx([skewed.surrogate(x) for x in GRID], abs=1e-3)
    assert surrogate(np.empty((0, 2))).shape == (0,)
    assert (surrogate([[1e9, 0], [np.nan, 0]]) == -np.inf).all()
    with pytest.raises(ValueError, match=r"`x` must have shape \(2,\)"):
        surrogate([1, 2, 3])


@pytest.mark.parametrize(
    ("name", "budget", "error"), [("three_normals", 120, 0.1), ("normal5", 105, 0.02)]
)
def test_the_surrogate_is_accurate_on_a_small_budget(name, budget, error):
    assert np.abs(log_ratios(solve(PROBLEMS[name], budget), PROBLEMS[name])).mean() < error


@pytest.mark.parametrize("name", ["rates", "proportions"])
def test_values_spanning_thousands_and_mass_at_bounds(name):
    problem, budget = FURTHER[name]
    design = solve(problem, budget)
    assert np.abs(log_ratios(design, problem)).mean() < 0.06
    # No mass is invented: wherever the prior reaches, a negligible density stays negligible.
    x = np.column_stack([d.rvs(20_000, random_state=i) for i, d in enumerate(problem.prior)])
    truth = problem.function(x) + sum(d.logpdf(x[:, i]) for i, d in enumerate(problem.prior))
    top = design.evaluated_log_density.max()
    assert design.surrogate(x[truth < top - 30]).max() < top - 8


def test_a_nonlinear_regression_is_climbed_from_a_wide_box():
    t = np.linspace(0, 5, 30)
    y = 3 * np.exp(-0.8 * t) + np.random.default_rng(0).normal(0, 0.15, 30)

    def log_density(x):
        size, rate, sd = x
        return stats.norm.logpdf(y, size * np.exp(-rate * t), sd).sum()

    design = smed(log_density, 20, bounds=[(0, 10), (0, 5), (0.01, 3)], max_evals=100)
    for x in ([3, 0.8, 0.15], [2.9, 0.78, 0.13], [3.1, 0.85, 0.14]):
        assert design.surrogate(x) == pytest.approx(log_density(x), abs=0.15)


def test_too_many_modes_for_the_budget_are_reported():
    with pytest.warns(ms.MedsampleWarning, match="The surrogate .* Raise `max_evals`"):
        design = solve(PROBLEMS["twenty_modes"], 70)
    assert not design.reliable
    assert not design.surrogate.reliable


def test_zero_density_is_fenced_off():
    design = smed(
        lambda x: bowl(x) if x[0] > 0 else -np.inf, 10, bounds=BOX, max_evals=60, options=IN_THREES
    )
    assert np.isfinite(design.log_density).all()
    assert design.surrogate([[-0.3, 0], [-5, 5]]).tolist() == [-np.inf] * 2
    assert design.surrogate([0.5, 1.0]) == pytest.approx(-0.625, abs=0.01)


@pytest.mark.parametrize(
    ("function", "description", "at"),
    [
        (lambda x: bowl(x - [300, -50]), {"x0": [1, 1]}, GRID + np.array([300, -50])),
        (lambda x: bowl(x / SCALES) + 1e6, {"bounds": np.outer(SCALES, [-9, 9])}, GRID * SCALES),
        (lambda x: bowl(np.log(x)), {"bounds": [(0, None)], "x0": [0]}, [[0.2], [3.0]]),
        (bowl, {"bounds": {"a": (-9, 9), "b": (1, 1)}}, [[0.5, 1]]),
        (lambda x: 9 * np.cos(x[0]), {"bounds": [(0, 2 * np.pi)], "periodic": [0]}, [[0.1], [6]]),
    ],
    ids=["x0", "scales", "half-line", "fixed", "periodic"],
)  # fmt: skip
def test_each_way_of_describing_a_target(function, description, at):
    design = smed(function, 5, max_evals=40 if "bounds" not in description else 24, **description)
    assert design.surrogate(at) == pytest.approx([function(x) for x in np.array(at)], abs=0.02)


def test_an_improper_target_ends_with_a_warning_and_a_proper_surrogate():
    with pytest.warns(ms.MedsampleWarning, match="may be improper"):
        design = smed(lambda x: 0.0, 8, x0=[0.0], max_evals=24)
    assert design.surrogate(1e3 * np.abs(design.evaluated_points).max(axis=0)) < -100


@pytest.mark.parametrize("rule", ["paper", "fully_sequential"])
def test_the_papers_rules_place_each_point_at_least_energy(rule):
    options = ms.MEDOptions(rule=rule, n_initial=12)
    design = smed(bowl, 6, bounds=[(-5, 5)] * 2, max_evals=24, options=options)
    x, f = design.evaluated_points, np.exp(design.evaluated_log_density)
    assert design.n_evals == 24
    if rule == "paper":
        assert np.sort((x[:12] + 5) * 1.2 // 1, axis=0).T.tolist() == [list(range(12))] * 2
    grid = doe.maximin_lhd(2000, 2, bounds=[(-5, 5)] * 2, effort=0.01, random_seed=0)
    for n in range(16, 24):
        kept = f[:n] > 0.01 * (12 / n) ** 0.5 * f[:n].max()
        new = np.vstack([x[n], grid])
        charges = np.outer(np.exp(bowl(new)), f[:n][kept]) ** -0.25
        distances = np.linalg.norm(new[:, None] - x[:n][kept], axis=2)
        energy = ((charges / distances) ** 8).sum(axis=1) ** (1 / 8)
        assert energy[0] < 1.08 * energy[1:].min()


def test_batches_pools_checkpoints_and_ask_and_tell_agree(tmp_path):
    call = {"n": 8, "bounds": BOX, "max_evals": 24, "options": ms.MEDOptions(batch_size=6)}
    with ThreadPoolExecutor(2) as pool:
        first = smed(bowl, **call, pool=pool, checkpoint=tmp_path / "run")
    calls = []
    resumed = smed(lambda x: calls.append(x) or bowl(x), **call, checkpoint=tmp_path / "run")
    assert len(calls) <= 8  # which check that the function is the same
    loop, sizes = ms.AskTell(tmp_path / "told", ms.med, method="smed", **call), []
    while len(points := loop.ask()):
        sizes.append(len(points))
        loop.tell(points, bowl(points))
    assert sizes == [12, 6, 6]
    for other in (resumed, loop.result()):
        np.testing.assert_array_equal(other.evaluated_points, first.evaluated_points)


def test_a_larger_budget_goes_on_from_the_checkpoint(tmp_path):
    calls = []
    for budget in (26, 30):
        calls.clear()
        common = {"bounds": [(-4, 4)], "max_evals": budget, "checkpoint": tmp_path / "run"}
        smed(lambda x: calls.append(x) or bowl(x), 5, **common)
    assert len(calls) <= 4 + 3


def test_the_default_design_stands_for_the_posterior_and_extends_for_new_points_only():
    calls = []
    design = smed(lambda x: calls.append(x) or bowl(x), 30, bounds=BOX, options=IN_THREES)
    assert design.n_evals == 90
    assert design.points.std(axis=0) == pytest.approx(1, abs=0.2)
    longer = design.extend(34, max_evals=12)
    assert len(calls) == longer.n_evals == 102
    np.testing.assert_array_equal(longer.points[:30], design.points)


def test_a_design_of_every_evaluation_is_doubted_but_not_its_surrogate():
    with pytest.warns(ms.MedsampleWarning, match="may not stand for the target"):
        design = smed(bowl, 30, bounds=BOX, max_evals=30, options=IN_THREES)
    assert design.surrogate.reliable and not design.reliable


def test_running_out_of_time_keeps_the_evaluations(monkeypatch):
    calls = []
    monkeypatch.setattr("time.monotonic", lambda: float(len(calls)))
    with pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        design = smed(lambda x: calls.append(x) or bowl(x), 4, bounds=[(-4, 4)], max_seconds=16)
    assert design.n_evals == len(calls) == 16


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_evals": 3}, "below the 4 runs of the initial design"),
        ({"max_evals": 20, "options": ms.MEDOptions(n_initial=30)}, "or lower `n_initial`"),
        ({"max_evals": 1}, "Raise `max_evals`, or lower `n`"),
    ],
)
def test_a_bad_budget_is_refused_before_any_evaluation(keywords, message):
    with pytest.raises(ValueError, match=message):
        smed(lambda x: pytest.fail("evaluated"), 2, bounds=BOX, **keywords)


def test_no_support_is_an_error():
    with pytest.raises(ValueError, match="no support"):
        smed(lambda x: -np.inf, 20, bounds=BOX)


def test_the_least_budget_gives_a_design_that_admits_doubt():
    with warnings.catch_warnings(action="ignore", category=ms.MedsampleWarning):
        design = smed(lambda x: -np.abs(x - 1).sum(), 4, bounds=BOX, max_evals=4)
    assert design.points.shape == (4, 2)
    assert not design.reliable
