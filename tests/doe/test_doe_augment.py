from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.spatial.distance import cdist

from benchmarks.doe.functions import BRANIN_BOUNDS, branin
from medsample import doe, read_journal
from medsample._core.errors import MedsampleWarning
from medsample.doe._augment import CRITERIA
from medsample.doe._correlation import KINDS, correlate
from medsample.doe._distance_batch import log_phi
from medsample.doe._response_batch import leave_one_out_spread, log_expected_improvement
from medsample.doe._variance_batch import Process, with_repulsion

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = doe.lattice(13, 2, bounds=BRANIN_BOUNDS)
Y = branin(X)
LOW, HIGH = np.transpose(BRANIN_BOUNDS)

run_branin = partial(doe.sequential_design, bounds=BRANIN_BOUNDS, random_seed=0, progressbar=False)


def failing_branin(x):
    return np.nan if x[0] > 8 else branin(x)


def assert_new_and_in_bounds(new, old, gap=1e-3):
    assert ((new >= LOW) & (new <= HIGH)).all()
    assert np.sort(cdist(new, np.vstack([old, new])), axis=1)[:, 1].min() > gap


def assert_gradient(objective, x):
    numeric = optimize.approx_fprime(x.ravel(), lambda v: objective(v.reshape(x.shape))[0], 1e-7)
    np.testing.assert_allclose(objective(x)[1].ravel(), numeric, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_criteria_and_their_gradients(kind):
    rng = np.random.default_rng(0)
    old, new, nodes, theta = (
        rng.random((5, 2)),
        rng.random((3, 2)),
        rng.random((40, 2)),
        np.r_[4, 9.0],
    )
    process, both = Process(kind, theta, old), np.vstack([old, new])
    log_mse = partial(process.log_mse, nodes=nodes, at_nodes=process.explain(nodes))

    matrix, cross = correlate(kind, both, both, theta), correlate(kind, both, nodes, theta)
    mse = 1 - (cross * np.linalg.solve(matrix, cross)).sum(axis=0)
    log_det = np.linalg.slogdet(matrix)[1] - np.linalg.slogdet(matrix[:5, :5])[1]
    assert process.negative_entropy(new)[0] == pytest.approx(-log_det)
    assert log_mse(new, power=1)[0] == pytest.approx(np.log(mse.mean()))
    assert log_mse(new, power=1e4)[0] == pytest.approx(np.log(mse.max()), abs=1e-3)
    assert_gradient(process.negative_entropy, new)
    assert_gradient(partial(log_mse, power=1), new)
    assert_gradient(partial(log_mse, power=20), new)
    assert_gradient(
        partial(with_repulsion, objective=process.negative_entropy, old=old, reach=1), new
    )
    assert_gradient(partial(log_phi, old=old, weights=theta, power=8), new)


@pytest.mark.parametrize("z", [-300, -20, -1.5, -0.5, 0, 3])
def test_log_expected_improvement(z):
    integral = integrate.quad(lambda t: t * np.exp(t * z - t * t / 2), 0, 30 / max(1, -z))[0]
    expected = np.log(2 * integral) + stats.norm.logpdf(z)
    assert log_expected_improvement(np.array(2.0 * z), np.array(2.0)) == pytest.approx(expected)


def test_leave_one_out_spread_matches_refitting():
    model, new = doe.Kriging(theta=0.05).fit(X, Y), doe.grid(3, 2, bounds=BRANIN_BOUNDS)
    changes = [
        doe.Kriging(theta=0.05).fit(X[rest], Y[rest]).predict(new) - model.predict(new)
        for rest in ~np.eye(13, dtype=bool)
    ]
    fit = model._fitted()
    spread = leave_one_out_spread(fit, model.leave_one_out(), fit.to_unit(new))
    np.testing.assert_allclose(spread, np.sqrt(np.mean(np.square(changes), axis=0)))


@pytest.mark.parametrize("criterion", CRITERIA)
def test_batches_are_distinct_new_and_in_bounds(criterion):
    new = doe.augment(X, 4, y=Y, criterion=criterion, bounds=BRANIN_BOUNDS, random_seed=0)
    assert new.shape == (4, 2)
    assert_new_and_in_bounds(new, X, gap=0.1)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("response", [np.ones_like, lambda x: 2 * x, lambda x: np.sin(5e3 * x)])
def test_batches_with_flat_smooth_or_wild_responses(criterion, response):
    x = np.vstack([X, X[:1]])
    new = doe.augment(
        x, 2, y=response(x[:, 0]), criterion=criterion, bounds=BRANIN_BOUNDS, random_seed=0
    )
    assert_new_and_in_bounds(new, x)


@pytest.mark.parametrize("criterion", ["eigf", "cross_validation", "expected_improvement"])
def test_one_new_point_beats_a_fine_grid(criterion):
    model = doe.Kriging().fit(X, Y)
    new = doe.augment(X, 1, model=model, criterion=criterion, bounds=BRANIN_BOUNDS, random_seed=0)
    points = np.vstack([new, doe.grid(60, 2, bounds=BRANIN_BOUNDS)])
    (mean, std), distances, fit = (
        model.predict(points, return_std=True),
        cdist(points, X),
        model._fit,
    )
    z = (Y.min() - mean) / std
    score = {
        "eigf": std**2 + (mean - Y[distances.argmin(axis=1)]) ** 2,
        "cross_validation": distances.min(axis=1)
        * leave_one_out_spread(fit, model.leave_one_out(), fit.to_unit(points)),
        "expected_improvement": std * (z * stats.norm.cdf(z) + stats.norm.pdf(z)),
    }[criterion]
    assert score[0] >= 0.999 * score.max()


def test_distance_finds_known_optima_despite_a_close_old_pair():
    new = doe.augment([[0], [1e-9], [1]], 3, random_seed=0)
    np.testing.assert_allclose(np.sort(new[:, 0]), [0.25, 0.5, 0.75], atol=2e-3)
    corners = doe.grid(2, 2)
    assert doe.min_distance(np.vstack([corners, doe.augment(corners, 5, random_seed=0)])) > 0.497


def test_weighted_distance_spreads_the_active_input():
    x = doe.lattice(13, 3)
    new = doe.augment(x, 8, y=np.sin(6 * x[:, 0]), criterion="weighted_distance", random_seed=0)
    assert doe.min_distance(np.vstack([x, new])[:, 0]) > 0.025


def test_runs_in_progress_are_avoided():
    model = doe.Kriging().fit(X, Y)
    ask = partial(doe.augment, model=model, criterion="eigf", bounds=BRANIN_BOUNDS, random_seed=0)
    pending = np.vstack([X, ask(X, 1)])
    assert_new_and_in_bounds(ask(pending, 1), pending, gap=0.5)
    assert len(model.x_) == 13


def test_augment_reports_failed_runs():
    y = [failing_branin(point) for point in X]
    with pytest.warns(MedsampleWarning, match="2 of 13 runs failed"):
        assert_new_and_in_bounds(doe.augment(X, 4, y=y, bounds=BRANIN_BOUNDS, random_seed=0), X)


@pytest.mark.parametrize(
    "criterion", ["imse", "entropy", "cross_validation", "expected_improvement"]
)
def test_design_goes_on_past_failed_runs(criterion):
    with pytest.warns(MedsampleWarning, match="NaN") as caught:
        study = run_branin(failing_branin, max_evals=26, criterion=criterion)
    assert len(caught) == 1 and study.n_evals == len(study.x) == 26
    assert_new_and_in_bounds(study.x, np.empty((0, 2)))
    assert np.array_equal(np.isnan(study.y), study.x[:, 0] > 8) and np.isnan(study.y).sum() <= 9
    assert len(study.model.y_) == np.isfinite(study.y).sum()


def test_every_run_fails():
    with pytest.warns(MedsampleWarning) as caught:
        study = run_branin(lambda x: np.nan, max_evals=6)
    assert study.model is None and len(study.x) == 6 and "Too few" in str(caught[-1].message)


def test_trend_waits_for_enough_runs():
    study = run_branin(branin, max_evals=12, n_initial=4, model=doe.Kriging(trend="quadratic"))
    assert np.isnan(study.errors).tolist() == [True, False, False]
    assert study.model.trend == "quadratic"


def test_stops_at_the_tolerance_or_says_why_not():
    study = run_branin(branin, tolerance=0.01, vectorized=True)
    assert study.converged and study.errors[-1] <= 0.01 < study.errors[:-1].min()
    test = doe.grid(20, 2, bounds=BRANIN_BOUNDS)
    assert study.model.score(test, branin(test)) > 1 - 0.02**2
    with pytest.warns(MedsampleWarning, match="did not reach `tolerance`"):
        assert not run_branin(branin, tolerance=0.01, max_evals=8).converged


@pytest.mark.parametrize("sign", [1, -1])
def test_expected_improvement_finds_the_optimum(sign):
    study = run_branin(
        lambda x, factor: factor * branin(x),
        args=(sign,),
        max_evals=36,
        criterion="expected_improvement",
        maximize=sign < 0,
    )
    assert (sign * study.y).min() < 0.397887 + 0.02


def test_given_runs_cost_nothing():
    calls = []
    study = run_branin(lambda x: calls.append(x) or branin(x), x0=X, y0=Y, max_evals=5)
    assert len(calls) == study.n_evals == 5 and np.array_equal(study.x[:13], X)
    assert np.bincount(study.batch).tolist() == [13, 4, 1]


def test_pool_and_checkpoint_change_nothing(tmp_path):
    expected, calls = run_branin(branin, max_evals=12), []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return branin(x)

    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(run_branin(branin, max_evals=12, pool=pool).x, expected.x)
    with pytest.raises(KeyboardInterrupt):
        run_branin(interrupted, max_evals=12, checkpoint=tmp_path / "runs")
    resumed = run_branin(interrupted, max_evals=12, checkpoint=tmp_path / "runs")
    assert np.array_equal(resumed.x, expected.x) and len(calls) == 9 + 3 + 4


@pytest.mark.parametrize(
    "later", [{}, {"n_initial": 11}, {"random_seed": 5}, {"x0": X[:3]}, {"x0": X, "y0": Y}]
)
def test_a_larger_budget_uses_every_run_in_the_checkpoint(tmp_path, later):
    call = {"checkpoint": tmp_path / "runs", "criterion": "distance"}
    first = run_branin(branin, max_evals=7, **call)
    study, again = (run_branin(branin, max_evals=14, **call, **later) for _ in range(2))
    assert set(map(tuple, first.x)) < set(map(tuple, study.x))
    assert len(read_journal(tmp_path / "runs")) == study.n_evals == 14
    assert len(study.x) == 14 + len(later.get("y0", ()))
    np.testing.assert_equal([again.x, again.batch], [study.x, study.batch])


def test_given_runs_cost_nothing_though_the_checkpoint_holds_them(tmp_path):
    call = {"checkpoint": tmp_path / "runs", "criterion": "distance"}
    first = run_branin(branin, max_evals=6, **call)
    study = run_branin(branin, x0=first.x, y0=first.y, max_evals=3, **call)
    assert (len(study.x), study.n_evals) == (9, 3)


def test_running_out_of_time_keeps_the_runs():
    with pytest.warns(MedsampleWarning, match="max_seconds"):
        study = run_branin(branin, x0=X, y0=Y, max_evals=40, max_seconds=1e-6)
    assert 13 <= len(study.x) < 53 and study.model is not None


def never(x):
    raise AssertionError("Bad input must be refused before any evaluation.")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: doe.augment(X, 2), "out of bounds"),
        (lambda: doe.augment([[0.5]], 301), "limit of 300"),
        (lambda: doe.augment([[0.5]], 2, criterion="entropy"), "needs responses"),
        (lambda: doe.augment([[0.5]], 2, criterion="best"), "`criterion` must be"),
        (lambda: doe.augment([[0.5]], 2, y=[1, 2]), "`y` must have shape"),
        (lambda: doe.augment([[0.5]], 2, y=[np.nan]), "no finite value"),
        (lambda: doe.augment([[0.5]], 2, model=doe.Kriging()), "Call `fit"),
        (lambda: doe.augment([[0.5]], 2, model=doe.Kriging().fit(X, Y)), "fitted to 2 inputs"),
        (lambda: run_branin(never), "when to stop"),
        (lambda: run_branin(never, tolerance=0), "`tolerance`"),
        (lambda: run_branin(never, max_evals=10**4), "limit of 5,000"),
        (lambda: run_branin(never, max_evals=5, x0=X), "initial design alone has 13"),
        (lambda: run_branin(never, max_evals=50, x0=2 * X), "`x0` is out of bounds"),
        (lambda: run_branin(never, max_evals=5, y0=Y), "needs `x0`"),
        (lambda: run_branin(never, max_evals=5, x0=X, y0=Y[1:]), "`y0` must have shape"),
        (lambda: run_branin(never, max_evals=5, model=doe.Kriging(theta=-1)), "`theta`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
