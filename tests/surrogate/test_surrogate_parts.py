"""The stages of the surrogate and its loop, each against a plain formula or a known case."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from medsample._design.energy_rule import log_separation, repelling
from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._mixture.choose import fit_proposal
from medsample._modes.swaps import plausible_swaps
from medsample._surrogate.learn.acquire import Conditioning
from medsample._surrogate.learn.box import search_box
from medsample._surrogate.learn.freeze import freeze
from medsample._surrogate.learn.learner import Learner
from medsample._surrogate.learn.plan import Plan
from medsample._surrogate.learn.regions import FREE
from medsample._surrogate.learn.start import start_learning
from medsample._surrogate.learn.trial import Trial
from medsample._surrogate.model.check import choose_fresh, measure
from medsample._surrogate.model.draws import ImportanceSample, draw_sample
from medsample._surrogate.model.inputs import InputTransform
from medsample._surrogate.model.local import LocalSurrogate
from medsample._surrogate.model.process import Data, Process, correlations, default_settings
from medsample._surrogate.model.support import Support
from medsample._surrogate.model.surrogate import JointSurrogate, SwapSymmetry
from medsample._surrogate.model.tuning import Objective, Observed
from medsample._target.parameters import describe_parameters
from medsample._target.rounds import done_so_far, run_rounds
from medsample._target.space import default_space

QUIETLY = Execution(vectorized=True, progressbar=False)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def data_at(x):
    terms, ones = np.column_stack([np.ones(len(x)), x]), 1 + x[:, 0] ** 2 / 9
    return Data(x, terms, np.sin(x[:, 0]) * x[:, 1], ones, np.abs(x[:, 1]) / 2)


def fitted(bounds, log_density, z, passes=6):
    space, surrogate = default_space(describe_parameters(bounds=bounds)), None
    values = log_density(space.to_user(z)) + space.log_jacobian(z)
    for _ in range(passes):
        surrogate = LocalSurrogate(space, z, values, z, 1.0, surrogate, 18)
    return surrogate


def test_the_correlation_is_the_inverse_multiquadric(rng):
    a, b = rng.normal(size=(2, 9, 3))
    np.testing.assert_allclose(correlations(a, b), (1 + cdist(a, b) ** 2) ** -0.5)


def test_the_deviance_has_its_gradient(rng):
    data = data_at(rng.normal(size=(30, 2)))
    start = default_settings(2) + rng.normal(0, 0.3, 10)
    start[1] = -5
    numeric = optimize.approx_fprime(start, lambda s: Process(data, s).deviance().value, 1e-6)
    np.testing.assert_allclose(Process(data, start).deviance().by_settings, numeric, atol=2e-3)


def test_the_tuning_has_its_gradient_in_the_powers_and_the_exponents(rng):
    space = default_space(describe_parameters(bounds=[(0, 3), (0, None), (None, None)]))
    cloud, z = rng.normal(0, 0.5, (200, 3)), rng.normal(0, 0.5, (40, 3))
    observed = Observed(z, np.sin(z[:, 0]) - np.exp(z[:, 1]) * z[:, 2] ** 2, np.abs(z[:, 1]))
    objective = Objective(InputTransform.first(space, cloud), cloud, observed)
    free = np.r_[default_settings(3), 0.6, 0.3, 0.1, 0.2, -0.4, 0.05]
    free[1] = -5
    numeric, found = optimize.approx_fprime(free, lambda f: objective(f)[0], 1e-6), objective(free)
    np.testing.assert_allclose(found[1][-3:], numeric[-3:], rtol=1e-3)
    np.testing.assert_allclose(found[1][-6:-3], numeric[-6:-3], rtol=0.05, atol=0.1)


def test_a_steep_slope_leads_only_a_little_beyond_the_points(rng):
    z = rng.normal(size=(30, 2))
    surrogate = fitted([(None, None)] * 2, lambda x: 300 * x[:, 0] - x[:, 1] ** 2, z, passes=2)
    line = np.column_stack([np.linspace(0, 200, 401), np.zeros(401)])
    assert z[:, 0].max() < line[surrogate(line).argmax(), 0] < 10


def test_a_climb_has_smaller_rounds_and_later_ones_catch_up():
    plan, n_evals, sizes = Plan(960), 80, []
    while n_evals < plan.budget:
        sizes.append(plan.paced_size(n_evals, 7, len(sizes), is_climbing=True))
        n_evals += sizes[-1]
    assert sizes[0] == plan.paced_size(80, 7, 0, is_climbing=False) / 2 < sizes[-1] / 2
    assert len(sizes) == plan.rounds


def test_draws_beyond_the_floating_point_numbers_are_left_out(rng):
    z = rng.normal(size=(60, 1))
    part = fitted([(0, None)], lambda x: -x[:, 0], z, passes=2)
    wide = fit_proposal(300 * z, rng, try_transform=False)
    joint = JointSurrogate((part,), SwapSymmetry.none(part.space), (wide,), (np.inf,))
    sample = draw_sample(joint, [wide], np.ones(1), 2000, rng)[0]
    assert sample.z.max() > 600
    assert np.isfinite(part.space.to_internal(part.space.to_user(sample.z))).all()


def test_leave_one_out_and_conditioning_match_refits(rng):
    x, start = rng.normal(size=(25, 2)), default_settings(2)
    data, rest = data_at(x), Process(data_at(x[1:]), start)
    whole = Process(data, start)
    miss = data.amplitudes[0] * (data.values[0] - rest.predict(x[:1], data.terms[:1])[0][0])
    assert whole.leave_one_out()[0] == pytest.approx(miss, abs=1e-6)
    new = data_at(np.vstack([x[:1], x[:3] + 0.2]))
    noise = rest.noise(new.depths) / new.amplitudes**2
    errors = Conditioning(rest.covariance(new.inputs, new.terms), noise)
    errors.observe(0)
    expected = whole.predict(new.inputs, new.terms)[1] ** 2
    np.testing.assert_allclose(errors.variance, expected, atol=1e-8)


def test_the_surrogate_has_its_gradient_and_falls_beyond_its_points(rng):
    def log_density(x):
        return -((x[:, 0] - x[:, 2]) ** 2) / x[:, 1] - x[:, 1] - np.sin(x[:, 2]) ** 2

    surrogate = fitted([(0, 3), (0, None), (None, None)], log_density, rng.normal(0, 0.6, (80, 3)))
    z, steps = np.array([[0.3, -0.2, 0.4]]), 1e-4 * np.eye(3)
    means = [surrogate.forecast(z + sign * steps).mean for sign in (1, -1)]
    np.testing.assert_allclose(surrogate.gradient(z)[0], np.subtract(*means) / 2e-4, atol=1e-3)
    assert surrogate(np.array([[0.0, 0.0, 40.0]]))[0] < surrogate.top - 100


def test_the_power_and_the_amplitude_are_found(rng):
    z = rng.normal(0, 0.4, (120, 2))
    linear = fitted([(0, None)] * 2, lambda x: -20 * (x[:, 0] - x[:, 1]) ** 2, z)
    assert linear.transform.powers == pytest.approx(1, abs=0.05)

    def regression(x):
        return -20 * x[:, 1] - 10 * np.exp(-2 * x[:, 1]) * (1 + x[:, 0] ** 2)

    scaled = fitted([(None, None)] * 2, regression, z / 2)
    assert scaled.transform.exponents == pytest.approx([0, -2], abs=0.1)


def test_the_amplitude_is_found_where_no_quadratic_fits(rng):
    def regression(x):
        misfit = 2 + np.sin(3 * x[:, 0]) + np.square(x[:, 1] - x[:, 0] ** 2)
        return -10 * x[:, 2] - 3 * np.exp(-2 * x[:, 2]) * misfit

    found = fitted([(None, None)] * 3, regression, rng.normal(0, [0.7, 0.7, 0.25], (120, 3)))
    assert found.transform.exponents == pytest.approx([0, 0, -2], abs=0.15)


def test_a_normal_in_a_box_is_soon_fitted_exactly(rng):
    z = rng.normal(0, 0.2, (150, 10))
    found = fitted([(-9, 14)] * 10, lambda x: -np.square(x.cumsum(axis=1)).sum(axis=1) / 50, z, 2)
    assert (found.transform.powers == 1).all() and not found.transform.exponents.any()
    assert found.forecast(rng.normal(0, 0.2, (20, 10))).sd.max() < 2e-3


def test_the_support_finds_a_slanted_edge(rng):
    points, fresh = rng.normal(size=(2, 600, 3))
    support = Support(points, points @ [1, 2, 0] < 1)
    assert np.mean((support.margin(fresh) > 0) == (fresh @ [1, 2, 0] < 1)) > 0.98


def test_the_check_measures_a_known_difference(rng):
    z = rng.standard_t(4, (20_000, 1))
    sample = ImportanceSample(z, stats.norm.logpdf(z[:, 0]), stats.t.logpdf(z[:, 0], 4))
    rows, chances = choose_fresh(sample, 400, rng)
    check = measure(sample, rows, chances, 0.7 + stats.norm.logpdf(z[rows, 0], 0.3))
    assert abs(check.log_ratio - 0.7) < 4 * check.se < 0.1
    distance = 2 * stats.norm.cdf(0.15) - 1
    assert (check.total_variation, check.shift) == pytest.approx((distance, distance), abs=0.01)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([(0, 1), (0, None), (None, None)]), min_size=1, max_size=6))
def test_swaps_keep_the_bounds_and_their_groups_are_closed(bounds):
    parameters = describe_parameters(bounds=bounds)
    x, swaps = np.random.default_rng(0).random((1, len(bounds))), plausible_swaps(parameters)
    assert parameters.contains(swaps(x)[0]).all()
    group = swaps[-2:].group()
    images = group(x)[0]
    assert cdist(group(images).reshape(-1, len(bounds)), images).min(axis=1).max() < 1e-12


def test_a_change_of_sign_is_found_and_counted(rng):
    def mirrored(x):
        return np.logaddexp(*(-8 * np.square(x - [s, 2 * s, 1]).sum(axis=1) for s in (1, -1)))

    parameters = describe_parameters(x0=[1, 1, 1])
    with Evaluator(mirrored, parameters, QUIETLY) as evaluator:
        learner = start_learning(evaluator, Plan(180, rounds=12), rng)
        run_rounds(learner, evaluator, 150)
        frozen = freeze(learner, done_so_far(evaluator), 2000)
    assert frozen.surrogate.symmetry.group.signs.tolist() == [[1, 1, 1], [-1, -1, 1]]
    assert frozen.log_z == pytest.approx(np.log(2 * (np.pi / 8) ** 1.5), abs=0.03)


@pytest.mark.parametrize("valley", [True, False])
def test_a_lead_stands_only_if_its_valley_is_there(rng, valley):
    def function(x):
        beyond = -8 * (x[:, 0] - 9) ** 2 - 20 if valley else -20 + 0 * x[:, 0]
        return np.logaddexp(-8 * x[:, 0] ** 2, beyond)

    with Evaluator(function, describe_parameters(x0=[0.0]), QUIETLY) as evaluator:
        evaluator(np.r_[np.linspace(-1, 1, 20), 9][:, None])
        learner = Learner(
            evaluator.parameters, search_box(evaluator.parameters, rng), Plan(40), rng
        )
        learner.learn(done_so_far(evaluator))
        lead = np.array([20]), np.array([[5.0]])
        with mock.patch.object(learner, "mode_candidates", return_value=lead):
            trial = Trial(learner._test_candidates(3), evaluator.parameters, learner.done)
        evaluator(trial.propose(3, np.empty((0, 1))))
        trial.learn(done_so_far(evaluator))
        learner.learn(done_so_far(evaluator))
    assert trial.is_over and len(learner.runs) == 22
    assert (learner.regions.owners[20] == FREE) == valley


def test_slow_cooling_needs_a_budget_that_fills_the_space():
    values = -np.linspace(0, 200, 50)
    assert Plan(600).coldest(values, 2) > 20
    assert Plan(600).coldest(values, 6) == Plan(600).coldest(np.tile(values, 7), 2) == 1


def test_equation_11(rng):
    new, old, log_f = rng.random((4, 2)), rng.random((6, 2)), rng.normal(size=10)
    charges = np.exp(-np.add.outer(log_f[:4], log_f[4:]) / 4)
    energy = ((charges / cdist(new, old) * 2**0.5) ** 8).sum(axis=1)
    np.testing.assert_allclose(log_separation(new, log_f[:4], old, log_f[4:]), -np.log(energy) / 8)
    assert repelling(np.log([1, 0.006, 0.004, 1e-9]), 1, 2).tolist() == [True, True, False, False]
