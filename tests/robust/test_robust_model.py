"""The nonstationary process, against the formulas of Gu (2016) and against Kriging."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from medsample import doe
from medsample.doe._correlation import KINDS
from medsample.doe._likelihood import Likelihood
from medsample.doe._robust.composite import CompositeLikelihood

NOISE = stats.norm(10, 2)


def response(u):
    z = (u[:, 1] - 10) / 2
    return u[:, 0] + z + 0.5 * np.exp(-(z**2)) * np.sin(4 * z)


@pytest.fixture(scope="module")
def x():
    return doe.robust_design(25, [(0, 3)], [NOISE], random_seed=0)


@pytest.fixture(scope="module")
def new():
    return doe.robust_design(60, [(0, 3)], [NOISE], method="transformed", random_seed=1)


@pytest.mark.parametrize("options", [{}, {"correlation": "matern52", "nugget": "estimate"}])
def test_without_noise_factors_it_equals_kriging(x, new, options):
    plain = doe.Kriging(**options).fit(x, response(x))
    model = doe.NonstationaryKriging([], **options).fit(x, response(x))
    assert np.array_equal(model.predict(new, return_std=True), plain.predict(new, return_std=True))
    assert np.array_equal(model.leave_one_out(), plain.leave_one_out())
    assert np.array_equal(model.theta_, plain.theta_)
    assert model.lambda_ == 0 and model.alpha_.shape == (0,)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("theta", "nugget"), [(None, 0.0), (None, None), (np.ones(3), 0.01)])
def test_likelihood_gradient_matches_finite_differences(kind, theta, nugget):
    rng = np.random.default_rng(0)
    points, y = rng.random((12, 3)), rng.normal(size=12)
    stationary = Likelihood(kind, points, np.ones((12, 1)), y, theta, nugget, True)
    likelihood = CompositeLikelihood(stationary, -rng.exponential(size=12), 2)
    free = np.array([1, 2, -1, 0.4, *[1, 1.5, 0.5] * (theta is None), *[-3] * (nugget is None)])
    numerical = optimize.approx_fprime(free, lambda f: likelihood.value_and_gradient(f)[0], 1e-7)
    assert likelihood.value_and_gradient(free)[1] == approx(numerical, abs=1e-4)


def test_predictions_follow_the_thesis(x, new):
    y = response(x)
    model = doe.NonstationaryKriging([NOISE], nugget=1e-6).fit(x, y)
    assert 0 < model.lambda_ <= 1 and 0 < model.gamma_ <= 1 and model.alpha_ > model.theta_[1]

    def covariance(a, b):
        squares = (a[:, None] - b) ** 2
        w_a, w_b = ((NOISE.pdf(u[:, 1]) / NOISE.pdf(10)) ** model.gamma_ for u in (a, b))
        local = np.exp(-squares @ [model.theta_[0], model.alpha_[0]])
        return np.exp(-squares @ model.theta_) + model.lambda_ * np.outer(w_a, w_b) * local

    inverse = np.linalg.inv(covariance(x, x) + 1e-6 * np.eye(len(x)))
    mu, cross = (inverse @ y).sum() / inverse.sum(), covariance(new, x)
    gap = 1 - (cross @ inverse).sum(axis=1)
    unit = covariance(new, new) - cross @ inverse @ cross.T + np.outer(gap, gap) / inverse.sum()
    mean, cov = model.predict(new, return_cov=True)
    assert model.variance_ == approx((y - mu) @ inverse @ (y - mu) / len(y), rel=1e-5)
    assert mean == approx(mu + cross @ inverse @ (y - mu), abs=1e-6)
    fit = model._fitted()
    own = fit.error_of((mean - fit.offset) / fit.scale, fit.to_unit(new), is_joint=True)
    assert own * fit.scale**2 == approx(model.variance_ * unit, abs=1e-6)
    assert model.predict(new, return_std=True)[1] ** 2 == approx(cov.diagonal(), abs=1e-9)


def test_it_beats_kriging_on_detail_at_the_centre(x, new):
    plain, model = doe.Kriging(), doe.NonstationaryKriging([NOISE])
    plain_error, error = (
        1 - m.fit(x, response(x)).score(new, response(new)) for m in (plain, model)
    )
    assert error < plain_error / 2
    assert model.predict(x) == approx(response(x), abs=1e-4)


def test_update_and_pickle(x, new):
    model = doe.NonstationaryKriging([NOISE]).fit(x, response(x))
    model.update(new[::20], response(new[::20]))
    copy = pickle.loads(pickle.dumps(model))
    assert copy.predict(new[::20]) == approx(response(new[::20]), abs=1e-4)
    assert len(copy.leave_one_out()) == 28
    assert type(model)(**model.get_params()).set_params(trend="linear").noise == [NOISE]


def test_flat_responses_and_points_outside_the_support(x):
    assert doe.NonstationaryKriging([NOISE]).fit(x, np.ones(25)).predict([1, 9]) == approx(1)
    model = doe.NonstationaryKriging([stats.uniform(8, 4)]).fit(x, response(x))
    assert np.isfinite(model.predict([[1, -50], [1, 10]], return_std=True)).all()


def test_bad_model_arguments(x):
    with pytest.raises(ValueError, match="2 columns, but `noise` has 3"):
        doe.NonstationaryKriging([NOISE] * 3).fit(x, response(x))
    with pytest.raises(TypeError, match="univariate"):
        doe.NonstationaryKriging([0.1])


def test_responses_whose_variance_overflows_are_fitted_like_any_others(x, new):
    scale = 2.0**520
    usual = doe.NonstationaryKriging([NOISE]).fit(x, response(x))
    huge = doe.NonstationaryKriging([NOISE]).fit(x, scale * response(x))
    assert huge.lambda_ == usual.lambda_ > 0
    np.testing.assert_allclose(
        np.divide(huge.predict(new, return_std=True), scale), usual.predict(new, return_std=True)
    )
