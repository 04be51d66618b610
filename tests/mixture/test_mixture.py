"""The mixture, its kernels and its fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks.problems import PROBLEMS
from medsample._core.weights import effective_size
from medsample._mixture.choose import fit_proposal
from medsample._mixture.em import Claims, expect
from medsample._mixture.fit import fit_mixture
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal
from medsample._mixture.regress import regress
from medsample._mixture.transform import Transform
from medsample._mixture.transport_fit import fit_transport

shapes = st.tuples(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 7))


def random_mixture(seed, size, dim):
    rng = np.random.default_rng(seed)
    cholesky = lower_root(rng.normal(size=(size, dim, 2 * dim + 2)) / np.sqrt(dim))
    return Mixture(rng.dirichlet(np.full(size, 3)), rng.normal(size=(size, dim)), cholesky), rng


def log_terms(mixture, points):
    parts = zip(mixture.weights, mixture.means, mixture.cholesky, strict=True)
    return np.array(
        [np.log(w) + stats.multivariate_normal(m, r @ r.T).logpdf(points) for w, m, r in parts]
    )


@given(shapes)
def test_log_pdf_and_likeliest_match_scipy(shape):
    mixture, rng = random_mixture(*shape)
    points = mixture.draw(rng, 300)
    terms = log_terms(mixture, points)
    np.testing.assert_allclose(mixture.log_pdf(points), special.logsumexp(terms, axis=0))
    found = mixture.likeliest(points, 3)
    ranked = np.argsort(-terms, axis=0)[:3].T
    near = np.take_along_axis(terms.T, ranked, axis=1) >= terms.max(axis=0)[:, None] - 9
    np.testing.assert_array_equal(found, np.where(near, ranked, -1))


@given(shapes)
def test_e_step_matches_numpy(shape):
    mixture, rng = random_mixture(*shape)
    points, weights = mixture.draw(rng, 700), rng.exponential(size=700)
    claimed = rng.random((len(mixture), 700)) < 0.8
    claimed[0] = True
    candidates = np.where(claimed.T, np.arange(len(mixture)), -1)
    moments = expect(mixture, Claims(points, weights, candidates, len(mixture)))
    terms = np.where(claimed, log_terms(mixture, points), -np.inf)
    np.testing.assert_allclose(moments.log_pdf, special.logsumexp(terms, axis=0), atol=1e-9)
    for k, own in enumerate(special.softmax(terms, axis=0) * weights):
        white = (points - mixture.means[k]) @ mixture.whiteners[k].T
        assert moments.masses[k] == pytest.approx(own.sum())
        np.testing.assert_allclose(moments.means[k], own @ white / own.sum(), atol=1e-9)
        covariance = np.cov(white.T, aweights=own, bias=True)
        np.testing.assert_allclose(moments.covariances[k], covariance, atol=1e-9)


@given(shapes)
def test_collapsed_keeps_the_moments(shape):
    mixture, _ = random_mixture(*shape)
    one = mixture.collapsed()
    seconds = (
        mixture.cholesky @ mixture.cholesky.mT + mixture.means[:, :, None] * mixture.means[:, None]
    )
    expected = np.tensordot(mixture.weights, seconds, 1) - np.outer(one.means, one.means)
    np.testing.assert_allclose(one.cholesky[0] @ one.cholesky[0].T, expected, atol=1e-9)


@pytest.fixture(scope="module")
def transform():
    rng = np.random.default_rng(0)
    v = rng.normal(size=3000)
    points = np.c_[np.exp(v) * rng.normal(size=3000), v, v**2 + rng.standard_t(2, 3000)] / 4
    transport = fit_transport(Transform((1,)).forward(points)[0], np.ones(3000), rng)
    assert len(transport.conditionals) == 2 and len(transport.tails.columns)
    return Transform((1,), transport)


@given(seed=st.integers(0, 10**6))
def test_warp_inverts_and_its_jacobian_matches_differences(transform, seed):
    point = np.random.default_rng(seed).normal(size=(1, 3)) * 1.5
    image, log_jacobian = transform.forward(point)
    np.testing.assert_allclose(transform.inverse(image), point, atol=1e-7)
    steps = 1e-6 * np.eye(3)
    slopes = (transform.forward(point + steps)[0] - transform.forward(point - steps)[0]) / 2e-6
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-3)


def test_proposal_draws_follow_its_density(transform):
    mixture, rng = random_mixture(1, 3, 3)
    tail_components = random_mixture(2, 2, 3)[0].reweighted(np.array([1.0, 3.0]), 0.3)
    proposal = Proposal(
        mixture, transform, tail_weight=0.4, defensive_weight=0.2, tail_components=tail_components
    )
    points = proposal.draw(rng, 100_000)
    # Any normalised density, over the proposal's, has mean 1 under the proposal's draws.
    ratios = np.exp(
        Proposal(mixture, transform, 0.9, 0.5).log_pdf(points) - proposal.log_pdf(points)
    )
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))
    ratios = np.exp(stats.norm.logpdf(points, 0.1, 0.1).sum(axis=1) - proposal.log_pdf(points))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))


def test_local_steps_leave_any_target_unchanged(transform):
    mixture, rng = random_mixture(2, 3, 3)
    proposal, points = Proposal(mixture, transform), rng.normal(size=(10_000, 3))
    start = points.copy()
    for _ in range(15):
        offers, log_hastings = proposal.local_step(rng, points)
        gain = (np.square(points) - np.square(offers)).sum(axis=1) / 2
        moved = np.log(rng.random(len(points))) < gain + log_hastings
        points[moved] = offers[moved]
    assert (points != start).all(axis=1).mean() > 0.5
    assert min(stats.kstest(column, "norm").pvalue for column in points.T) > 1e-3


@pytest.mark.parametrize("name", ["banana", "twenty_modes", "normal10", "funnel10", "hidden_mode"])
def test_fit_makes_an_efficient_proposal(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    proposal = fit_proposal(problem.draw(rng, 5000), rng)
    points = proposal.draw(rng, 10_000)
    weights = np.exp(problem.function(points) - proposal.log_pdf(points))
    assert effective_size(weights) > 8000


def test_number_of_components_follows_the_points():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(3000, 4))
    assert len(fit_mixture(normal, rng)) == 1
    assert len(fit_mixture(normal + 30 * rng.integers(3, size=(3000, 1)), rng)) == 3


@pytest.mark.parametrize(
    "points", [np.ones((1, 3)), np.ones((50, 2)), np.eye(3), np.c_[0:300, 0:300] * 1.0]
)
def test_degenerate_points_still_give_a_density(points):
    proposal = fit_proposal(points, np.random.default_rng(0))
    assert np.isfinite(proposal.log_pdf(points)).all()


def test_regression_is_exact_on_a_normal():
    truth, rng = random_mixture(0, 1, 4)
    start = Mixture(truth.weights, truth.means + 0.2, 1.2 * truth.cholesky)
    points = start.draw(rng, 60)
    fitted = regress(start, points, truth.log_pdf(points) - 7, np.ones(60))
    np.testing.assert_allclose(fitted.means, truth.means, atol=1e-6)
    np.testing.assert_allclose(fitted.cholesky, truth.cholesky, atol=1e-6)
