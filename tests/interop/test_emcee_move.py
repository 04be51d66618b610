import multiprocessing
from dataclasses import replace

import arviz as az
import emcee
import numpy as np
import pytest
from scipy import stats

import medsample as ms
from benchmarks.interop.emcee_move import our_move, worst_weight_error
from medsample._routes.exact.kernel import Kernel

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")

BOUNDS = [(0, np.inf), (-10, 10)]


def log_density(x, shape=3.0):
    """Gamma(shape) by a mixture with 0.7 of its mass above zero."""
    x = np.asarray(x).T
    with np.errstate(all="ignore"):
        modes = np.logaddexp(np.log(0.3) - 2 * (x[1] + 5) ** 2, np.log(0.7) - 2 * (x[1] - 5) ** 2)
        value = (shape - 1) * np.log(x[0]) - x[0] + modes
    return np.where((x[0] > 0) & (np.abs(x[1]) < 10), value, -np.inf)[()]


def with_blobs(x):
    return log_density(x), x[0] + x[1], 2 * x[0]


def make_move(function=log_density, **settings):
    defaults = {"bounds": BOUNDS, "x0": [1, 5], "random_seed": 0, "progressbar": False}
    return ms.ISEPMove(function, **defaults | settings)


@pytest.fixture(scope="module")
def move():
    return make_move(vectorized=True)


def run(moves, function=log_density, steps=400, start=None, seed=0, **settings):
    if start is None:
        start = np.random.default_rng(0).normal([1, 5], 0.01, (16, 2))
    sampler = emcee.EnsembleSampler(*start.shape, function, moves=moves, **settings)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, steps, skip_initial_state_check=len(start) < 3)
    return sampler


def assert_right(sampler, shape=3.0):
    x = sampler.get_chain(discard=50).T
    for values, exact in ((x[0], shape), (x[1] > 0, 0.7), ((np.abs(x[1]) - 5) ** 2, 0.25)):
        size = float(az.ess(values.astype(float), method="mean"))
        assert size > 500
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(size)


def test_twenty_modes_get_their_weights_where_the_default_move_fails():
    assert worst_weight_error(our_move(7), 7, 1000) < 0.015 < worst_weight_error(None, 7, 1000)


def test_alone(move):
    assert_right(run(move, vectorize=True))


def test_mixed_with_emcee_s_own_moves(move):
    moves = [(move, 0.4), (emcee.moves.StretchMove(), 0.3), (emcee.moves.DEMove(), 0.3)]
    assert_right(run(moves, steps=1200, vectorize=True))


def test_one_walker(move):
    assert_right(run(move, steps=1200, start=np.array([[1.0, 5.0]])))


@pytest.mark.parametrize("kernel", [Kernel(1, local_share=1.0), Kernel(1, local_above=0.0)])
def test_local_moves_keep_the_target_wherever_they_are_made(move, monkeypatch, kernel):
    monkeypatch.setattr(move, "_frozen", replace(move._frozen, kernel=kernel))
    start = np.random.default_rng(0).normal([1, 5], 0.01, (200, 2))
    x = run(move, steps=400, start=start, vectorize=True).get_chain(discard=100, flat=True)
    assert x[:, 0].mean() == pytest.approx(3, abs=0.1)
    assert ((np.abs(x[:, 1]) - 5) ** 2).mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (with_blobs, False),
        (lambda x: np.array(with_blobs(x)), False),
        (lambda x: [with_blobs(row) for row in x], True),
        (lambda x: np.column_stack([log_density(x), x.sum(axis=1), 2 * x[:, 0]]), True),
    ],
)
def test_blobs_stay_with_their_walkers(function, vectorized):
    sampler = run(make_move(function, vectorized=vectorized), function, 50, vectorize=vectorized)
    x = sampler.get_chain()
    np.testing.assert_allclose(sampler.get_blobs(), np.dstack([x.sum(axis=2), 2 * x[..., 0]]))
    np.testing.assert_allclose(sampler.get_log_prob(), log_density(x).T)
    assert sampler.acceptance_fraction.min() > 0.5


def test_emcee_s_seed_reproduces_a_run_with_or_without_a_pool(move):
    alone = run(move, steps=30).get_chain()
    with multiprocessing.Pool(2) as pool:
        np.testing.assert_array_equal(run(move, steps=30, pool=pool).get_chain(), alone)
    assert not np.array_equal(run(move, steps=30, seed=1).get_chain(), alone)


def test_args_and_a_prior():
    assert_right(run(make_move(args=(6.0,), vectorized=True), args=(6.0,), vectorize=True), 6)
    prior = [stats.gamma(3), stats.uniform(-10, 20)]
    move = make_move(
        lambda x: log_density(x, 1.0) + x[:, 0], bounds=None, prior=prior, vectorized=True
    )
    assert_right(run(move, vectorize=True))


def test_walkers_that_start_outside_the_bounds_come_in():
    def normal(x):
        return -(x**2).sum(axis=1) / 2

    move = make_move(normal, bounds=[(-6, 6)], x0=None, vectorized=True)
    sampler = run(move, normal, 20, np.linspace(5, 9, 8)[:, None], vectorize=True)
    assert np.abs(sampler.get_last_sample().coords).max() < 5
    with pytest.warns(ms.MedsampleWarning, match="outside the move's bounds"):
        run(move, normal, 2, np.linspace(5, 9, 8)[:, None], vectorize=True)


def ridge(x):
    return -(x[:, 0] ** 2) / 2 - 50 * (x[:, 1] - x[:, 0]) ** 2


@pytest.mark.parametrize("bounds", [[(-1, 1), (-2, 2)], [(0, np.inf), (-9, 9)]])
def test_bounds_do_not_cut_the_target(bounds, tmp_path):
    with pytest.warns(ms.MedsampleWarning, match="so the move goes there too"):
        move = make_move(ridge, bounds=bounds, x0=None, vectorized=True, checkpoint=tmp_path / "a")
    start = np.random.default_rng(0).normal(0.5, 0.01, (32, 2))
    x = run(move, ridge, 300, start, vectorize=True).get_chain(discard=20, flat=True)
    assert abs(x.mean(axis=0)).max() < 0.08 and abs(x.std(axis=0) - 1).max() < 0.06


def test_a_bound_stays_if_the_target_fails_or_is_improper_beyond_it():
    def exponential(x):
        if (x < 0).any():
            raise ArithmeticError
        return -x[:, 0]

    settings = {"bounds": [(0, np.inf)], "x0": None, "vectorized": True}
    with pytest.warns(ms.MedsampleWarning, match="alone cuts off.*improper"):
        moves = [make_move(lambda x: -x[:, 0], **settings)]
    for move in [*moves, make_move(exponential, **settings)]:
        sampler = run(move, exponential, 200, np.linspace(1, 2, 32)[:, None], vectorize=True)
        assert abs(sampler.get_chain(discard=20).mean() - 1) < 0.08


def test_a_walker_in_a_missed_mode_is_reported():
    def with_spike(x):
        return np.logaddexp(log_density(x), 30 - 1e6 * ((x - [1, 0]) ** 2).sum(axis=-1))

    with pytest.warns(ms.MedsampleWarning, match="refused every jump"):
        run(make_move(vectorized=True), with_spike, 1200, np.array([[1.0, 0.0]]))


def test_bad_arguments(move):
    with pytest.raises(ValueError, match="ndim=3"):
        run(move, start=np.random.default_rng(0).uniform(1, 2, (8, 3)))
    with pytest.raises(ValueError, match="`bounds`"):
        ms.ISEPMove(log_density)
    with pytest.raises(TypeError, match="`log_density`"):
        ms.ISEPMove(None, bounds=BOUNDS)
    with pytest.raises(ValueError, match="max_evals=3"):
        make_move(max_evals=3)
