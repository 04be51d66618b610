"""Symmetries are found in any usual parameterisation, and a proposal that uses one is exact."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mode_tools import QUIET, normals, searched
from scipy import special, stats

import medsample as ms
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.simplex import UNBOUNDED_CHARTS, UNIT_CHARTS
from medsample._mixture.symmetry import NaturalCoordinates, Symmetry
from medsample._modes.symmetry import _swap_of_two_components, generated_group
from medsample._routes.exact.walkers import Walkers
from medsample._target.parameters import describe_parameters
from medsample._target.space import default_space

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
CHARTS = [*UNIT_CHARTS, *UNBOUNDED_CHARTS]


def chart_bounds(chart, n):
    return [(0, 1) if chart in UNIT_CHARTS else (None, None)] * n


@given(st.integers(0, 2**32), st.integers(3, 6), st.sampled_from(CHARTS))
def test_charts_invert_and_know_their_jacobians(seed, k, chart):
    weights = np.random.default_rng(seed).dirichlet(np.full(k, 4.0), 2)
    x = chart.inverse(weights)
    assert chart.weights(x) == pytest.approx(weights)
    steps = 1e-6 * np.eye(k - 1)
    slopes = [(chart.weights(at + steps) - chart.weights(at - steps))[:, :-1] / 2e-6 for at in x]
    expected = np.diff(np.linalg.slogdet(slopes)[1])
    assert np.diff(chart.log_jacobian(x)) == pytest.approx(expected, abs=1e-5)


def relabelling(chart, k):
    """Swaps of k means with their weights, in a box that they do not quite respect."""
    bounds = [(-4 - j / 2, 5) for j in range(k)] + chart_bounds(chart, k - 1)
    space = default_space(describe_parameters(bounds=bounds))
    orders = np.array([[*order, *np.add(order, k)] for order in itertools.permutations(range(k))])
    anchor = np.r_[np.linspace(-3, 3, k), np.zeros(k)]
    coordinates = NaturalCoordinates(space, chart, range(k, 2 * k - 1))
    return Symmetry(coordinates, orders, np.ones(orders.shape), anchor)


def test_a_point_far_from_the_fitted_mode_is_folded_to_where_its_fit_would_be_copied():
    space = default_space(describe_parameters(bounds=[(None, None)] * 2))
    orders, anchor = np.array([[0, 1], [1, 0]]), np.array([-10.0, 10.0])
    swap = Symmetry(NaturalCoordinates(space), orders, np.ones((2, 2)), anchor)
    # The second normal has strayed onto the other image, which it then accounts for.
    base = Mixture(np.full(2, 0.5), np.array([[-1.0, 1], [9, -9]]), np.tile(np.eye(2), (2, 1, 1)))
    far, rng = np.array([[9.0, -9]]), np.random.default_rng(0)
    points, values = Proposal(base, symmetry=swap).fold(far, np.zeros(1), rng)
    assert points == pytest.approx(-far) and values == pytest.approx(np.log(2))


@pytest.mark.parametrize(("chart", "k"), [(chart, 3) for chart in CHARTS] + [(CHARTS[1], 4)])
def test_a_symmetric_proposal_is_exact_for_a_target_with_no_symmetry(chart, k):
    rng, dim = np.random.default_rng(0), 2 * k - 1
    centre = np.r_[np.linspace(-0.5, 0.5, k), np.full(k - 1, -0.4)]
    base = Mixture(np.ones(1), centre[None], 0.7 * np.eye(dim)[None])
    proposal = Proposal(base, symmetry=relabelling(chart, k))
    target = stats.multivariate_normal(np.linspace(0.1, -0.6, dim), 0.25)

    points = proposal.draw(rng, 60_000)
    weights = np.exp(target.logpdf(points) - proposal.log_pdf(points))
    assert weights.mean() == pytest.approx(1, abs=4 * stats.sem(weights))
    assert stats.sem(weights) < 0.03

    start = target.rvs(6000, rng)
    walkers = Walkers(start, target.logpdf(start), np.ones(len(start)))
    for _ in range(6):
        walkers = walkers.stepped(target.logpdf, proposal, 0.3, rng)[0]
    assert (walkers.points != start).any(axis=1).mean() > 0.4
    assert stats.kstest((walkers.points - target.mean) / 0.5, "norm").pvalue.min() > 1e-4


@pytest.mark.parametrize("chart", CHARTS)
def test_all_labellings_are_found_however_the_weights_are_written(chart):
    orders = np.array(list(itertools.permutations(range(3))))
    means, counts = np.array([-4.0, 0.5, 5.0])[orders], np.array([20, 50, 90])[orders]

    def log_density(x):
        with np.errstate(all="ignore"):
            terms = np.log(chart.weights(x[:, 3:])) @ counts.T
            terms -= 8 * np.square(x[:, None, :3] - means).sum(axis=2)
            values = special.logsumexp(terms, axis=1) + chart.log_jacobian(x[:, 3:])
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    weights = stats.uniform() if chart in UNIT_CHARTS else stats.cauchy(0, 1)
    prior = [stats.norm(0, 5)] * 3 + [weights] * 2
    search, _ = searched(
        lambda x: log_density(x) - weights.logpdf(x[:, 3:]).sum(axis=1), prior=prior
    )
    assert (len(search.modes), search.modes.n_images) == (1, 6)
    assert search.modes.symmetry.coordinates.chart == chart


def test_the_odd_relabellings_complete_the_even_ones():
    group = relabelling(CHARTS[1], 4)
    even = generated_group([(group.orders[3], group.signs[0]), (group.orders[8], group.signs[0])])
    assert len(even[0]) == 12
    [swap] = _swap_of_two_components(Symmetry(group.coordinates, *even, group.anchor))
    assert len(generated_group([swap, *zip(*even, strict=True)])[0]) == 24


@pytest.mark.parametrize(("weight", "images"), [(0.5, 2), (0.45, 2), (0.2, 1)])
def test_a_sign_flip_that_holds_only_nearly_changes_no_answer(weight, images):
    function = normals([[3, -2, 1], [-3, 2, 1]], 0.3, [weight, 1 - weight])
    box = [(-7, 9), (-8, 6), (-5, 5)]
    result = ms.sample(function, bounds=box, random_seed=0, **QUIET)
    found = ms.evidence(result)
    assert searched(function, bounds=box)[0].modes.n_images == images
    assert result.attrs["mode_weights"] == pytest.approx([1 - weight, weight], abs=0.025)
    assert found.log_z == pytest.approx(0, abs=4 * found.se)
    assert (result["posterior"]["x"].values[..., 0] > 0).mean() == pytest.approx(weight, abs=0.025)
