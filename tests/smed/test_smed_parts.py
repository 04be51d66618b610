"""The formulas under sequential MED, each against a plain version."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from medsample._med.smed.learner import Learner
from medsample._med.smed.method import _batch
from medsample._med.smed.rules import Placer
from medsample._med.smed.search import log_separation, repelling
from medsample._med.smed.start import initial_levels, start_region
from medsample._med.surrogate.fitter import Lead
from medsample._med.surrogate.frame import Frame, Lens
from medsample._med.surrogate.model import Model, Runs
from medsample._med.surrogate.process import Form, Process, Sample, default_settings
from medsample._med.surrogate.support import Support
from medsample._med.surrogate.trend import BumpSearch, linearise
from medsample._target.parameters import describe_parameters

UNIT_FRAME = Frame(np.zeros(2), np.ones(2), np.eye(2))


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_separation_ranks_points_as_equation_10(seed, p):
    rng = np.random.default_rng(seed)
    old, new, f_old, f_new = rng.random((7, p)), rng.random((9, p)), rng.random(7), rng.random(9)
    charges = np.outer(f_new, f_old) ** (-1 / (2 * p))
    energy = ((charges / np.linalg.norm(new[:, None] - old, axis=2)) ** (4 * p)).sum(axis=1)
    difference = log_separation(new, np.log(f_new), old, np.log(f_old)) + np.log(energy) / (4 * p)
    assert np.ptp(difference) < 1e-9


def test_threshold_of_equation_11_falls_as_the_design_grows():
    f = np.r_[1.0, 0.011, 0.009, 0.0049]
    assert repelling(np.log(f), 4, 2).tolist() == [True, True, False, False]
    assert repelling(np.log(f), 1, 2).tolist() == [True, True, True, False]  # Δ = 0.005


def test_fully_sequential_start_is_a_uniform_med_from_the_centre():
    levels = initial_levels("fully_sequential", 9, 2, np.random.default_rng(0))
    assert levels[0].tolist() == [0.5, 0.5]
    assert np.abs(levels - 0.5).max() <= 0.375
    assert np.abs(levels[1:5] - 0.5).min() > 0.3  # then the four corners


@pytest.fixture
def process():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(25, 2))
    values = np.sin(2 * points[:, 0]) - (points**2).sum(axis=1)
    sample = Sample(points, values, (values.max() - values) / 12, 12.0)
    settings = default_settings(2) + np.r_[3, 2, 1, 2, 0, 6, 2, 0, 0.5]
    lens = Lens(np.zeros(2, dtype=bool), UNIT_FRAME)
    return Process(Form(UNIT_FRAME, lens, 2.0, None, "gaussian", settings), sample)


def plain_covariance(process, a, b):
    settings = process.form.settings
    theta = np.exp(settings[:2]) + np.exp(settings[2:4])
    terms_a, terms_b = (linearise(None, UNIT_FRAME, x)[1] for x in (a, b))
    smooth = np.exp(settings[4] - ((a[:, None] - b) ** 2) @ theta)
    return 4 * (smooth + np.exp(settings[7]) * terms_a @ terms_b.T)


def test_prediction_and_leave_one_out_match_a_plain_gaussian_process(process):
    sample, settings = process.sample, process.form.settings
    noise = 4 * np.exp(settings[5]) + 144 * np.exp(settings[6]) * sample.relative_depths**4.5
    inverse = np.linalg.inv(
        plain_covariance(process, sample.points, sample.points) + np.diag(noise)
    )
    new, y = np.random.default_rng(1).normal(size=(6, 2)), sample.values - sample.values.max()
    cross = plain_covariance(process, new, sample.points)
    mean, sd = process.predict(new)
    np.testing.assert_allclose(mean, sample.values.max() + cross @ inverse @ y, atol=1e-7)
    variance = np.diag(plain_covariance(process, new, new) - cross @ inverse @ cross.T)
    np.testing.assert_allclose(sd**2, variance, atol=1e-6)
    np.testing.assert_allclose(process.leave_one_out(), inverse @ y / np.diag(inverse), atol=1e-7)


@pytest.mark.parametrize("kind", ["gaussian", "matern52"])
def test_likelihood_gradient_matches_finite_differences(process, kind):
    process = Process(replace(process.form, kind=kind), process.sample)
    at = process.form.settings
    numeric = optimize.approx_fprime(at, lambda settings: process.objective(settings)[0], 1e-6)
    np.testing.assert_allclose(process.objective(at)[1], numeric, rtol=1e-3, atol=1e-3)


def test_bumps_recover_a_mixture_and_its_peaks():
    rng = np.random.default_rng(0)
    points = rng.uniform(-4, 4, (40, 2))
    parts = [
        stats.multivariate_normal(m, s).logpdf(points) for m, s in [([-2, 0], 1), ([2, 1], 0.5)]
    ]
    values = np.logaddexp(*parts)
    search = BumpSearch(UNIT_FRAME, points, values, 1 / (3 + values.max() - values), 1.0)
    fits = search.improve([fit.bumps for fit in search.improve([], 2, rng)], 2, rng)
    assert fits[1].is_exact
    peaks = fits[1].bumps.peaks(np.full(2, 2.0))
    np.testing.assert_allclose(peaks[np.argsort(peaks[:, 0])], [[-2, 0], [2, 1]], atol=1e-3)


@given(st.integers(0, 2**32))
def test_support_separates_any_labels(seed):
    rng = np.random.default_rng(seed)
    points, good = rng.normal(size=(20, 2)), np.r_[True, False, rng.random(18) < 0.5]
    assert ((Support(UNIT_FRAME, points, good).margin(points) > 0) == good).all()


def test_chart_inverts_and_has_the_right_jacobian():
    bounds = [(2, 7), (1, None), (None, 3), (None, None), (4, 4)]
    rng = np.random.default_rng(0)
    chart = start_region(describe_parameters(bounds=bounds, x0=[3, 9, -2, 50, 4]), rng).chart
    u = rng.uniform(-0.9, 0.9, (10, 4))
    np.testing.assert_allclose(chart.from_user(chart.to_user(u)), u, atol=1e-12)
    slopes = (chart.to_user(u + 1e-6) - chart.to_user(u - 1e-6))[:, :4] / 2e-6
    np.testing.assert_allclose(chart.log_jacobian(u), np.log(np.abs(slopes)).sum(axis=1), atol=1e-6)


@pytest.mark.parametrize(("found", "follows_again"), [(-1.0, True), (-30.0, False)])
def test_a_lead_in_a_batch_is_judged_by_its_real_value(found, follows_again):
    rng = np.random.default_rng(0)
    region = start_region(describe_parameters(bounds=[(-1, 1)] * 2), rng)
    points = rng.uniform(-0.4, 0.4, (25, 2))
    runs = Runs(region.chart, points, -15 * (points**2).sum(axis=1))
    learner, placer = Learner(runs, rng), Placer(region, "adaptive", 25, None, rng)
    first, second = Lead(np.array([0.8, 0.8]), -10.0), Lead(np.array([-0.8, 0.8]), -10.0)
    learner.leads = [second, first]
    batch = _batch(placer, learner, 2)  # the model expects -19 of the first lead
    assert np.array_equal(batch[0], first.point)

    values = np.r_[runs.values, found, -15 * batch[1] @ batch[1]]
    learner.model = Model(learner.model.form, Runs(runs.chart, np.vstack([points, batch]), values))
    assert np.array_equal(_batch(placer, learner, 1)[0], second.point) == follows_again
