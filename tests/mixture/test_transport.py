"""The transport map under a proposal: it is invertible, and its fit straightens the target."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from medsample._mixture.choose import fit_proposal
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._mixture.transport_fit import fit_transport
from medsample._routes.exact.exact_fit import fit_map_to_log_density
from medsample._routes.exact.rounds import Round
from medsample._routes.exact.tail_components import edge_components, neck_components

UNBOUNDED = np.zeros(4, dtype=bool)


def funnel_points(v, rng):
    return np.column_stack([v, np.exp(v[:, None]) * rng.standard_normal((len(v), 3))])


def log_funnel(x):
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1])).sum(axis=1)


def round_from(points, log_density, rng):
    proposal = fit_proposal(points, rng)
    draws = proposal.draw(rng, 2000)
    return Round.measured(proposal, draws, log_density(draws), 0)


def test_values_in_the_mouth_of_a_funnel_give_its_neck():
    rng = np.random.default_rng(0)
    drawn = round_from(funnel_points(rng.normal(1.5, 0.5, 3000), rng), log_funnel, rng)
    found = fit_map_to_log_density(drawn, UNBOUNDED, rng)
    exact = funnel_points(rng.standard_normal(2000), rng)
    plain = replace(found, tail_weight=0.0, defensive_weight=0.0)
    np.testing.assert_allclose(plain.log_pdf(exact), log_funnel(exact), atol=0.05)


def test_no_leap_to_one_of_two_funnels():
    rng = np.random.default_rng(0)
    points = funnel_points(rng.standard_normal(3000), rng)
    points[:600, 1] += 30

    def log_density(x):
        return np.logaddexp(log_funnel(x), log_funnel(x - [0, 30, 0, 0]) - 4)

    assert fit_map_to_log_density(round_from(points, log_density, rng), UNBOUNDED, rng) is None


def test_a_tail_that_the_draws_have_not_reached_is_not_made_light():
    rng = np.random.default_rng(0)
    cut = stats.truncnorm(-np.inf, 0.5).rvs((4000, 1), random_state=rng)
    transport = fit_transport(cut, np.ones(4000), rng)
    images = Transform(transport=transport).forward(np.array([[10.0], [20.0], [40.0]]))[0][:, 0]
    assert images[2] - images[1] <= 2.001 * (images[1] - images[0])


@pytest.fixture(scope="module")
def hierarchy():
    """Draws of log spread, group mean and two effects, each pulled toward its own datum."""
    rng = np.random.default_rng(0)
    log_sd, mean = rng.normal(0, 1.5, (6000, 1)), rng.normal(size=(6000, 1))
    pull = 1 / (1 + np.exp(-2 * log_sd))
    effects = rng.normal(mean + pull * ([3, -2] - mean), np.sqrt(pull))
    points = np.hstack([log_sd, mean, effects])
    return points, Transform(transport=fit_transport(points, np.ones(6000), rng))


def test_effects_follow_their_group_in_the_neck_and_their_data_in_the_mouth(hierarchy):
    points, transform = hierarchy
    images = transform.forward(points)[0]
    np.testing.assert_allclose(transform.inverse(images), points, atol=1e-8)
    last = images[:, transform.transport.order[-1]] / images[:, transform.transport.order[-1]].std()
    for part in points[:, 0] < -2, points[:, 0] > 2:
        assert abs(last[part].mean()) < 0.2 and last[part].std() == pytest.approx(1, abs=0.2)


def test_the_neck_scout_goes_to_the_narrow_end(hierarchy):
    points, transform = hierarchy
    fitted = Proposal(Mixture.from_moments(transform.forward(points)[0], np.ones(6000)), transform)
    [place] = transform.inverse(neck_components(fitted).means)
    assert place[0] == pytest.approx(-2.5 * 1.5, abs=0.5)


def test_edge_components_cover_a_long_tail_along_one_axis():
    plain = Proposal(Mixture(np.ones(1), np.zeros((1, 8)), np.eye(8)[None]))
    extended = replace(plain, tail_components=edge_components(plain, np.arange(8) == 2))
    far = np.random.default_rng(0).standard_normal((100, 8)) - 10 * np.eye(8)[2]
    assert np.median(extended.log_pdf(far) - plain.log_pdf(far)) > np.log(50)
