"""The search's stated bound, and each of the rules that look beyond it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mode_tools import QUIET, normals, opened, searched
from scipy import stats

import medsample as ms
from benchmarks.problems import PROBLEMS, family
from benchmarks.problems.scattered import random_box
from medsample._core.errors import BudgetExhausted
from medsample._modes import rare_basins
from medsample._modes import search as search_module
from medsample._modes.climbs import climb_to_modes, finish_climbs
from medsample._modes.found import basin_bound
from medsample._modes.initial_sample import draw_initial_sample
from medsample._modes.laplace import newton_refine
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Peaks
from medsample._modes.rare_basins import RareBasins, Stop, _with_miss_chances
from medsample._modes.scan import coordinate_scan, opposite_bound_starts
from medsample._modes.slopes import measure_slopes
from medsample._modes.starts import starts_at
from medsample._modes.tail_model import TailModel

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")


def climbed(budget, x, known=None, **keywords):
    z = budget.density.space.to_internal(np.atleast_2d(x))
    return climb_to_modes(budget, starts_at(budget.density, z, budget(z)), known, **keywords)


def test_a_basin_of_the_stated_size_is_found_19_times_in_20():
    side = 0.03 ** (1 / 5)

    def corner_and_rest(x):
        # A jump cuts the corner off, so its basin is exactly the corner, and no value betrays it.
        in_corner = (x < side).all(axis=1)
        rest = -10 * np.abs(x - 0.9).sum(axis=1) ** 1.5
        return np.where(in_corner, -200 - 50 * np.square(x - side / 2).sum(axis=1), rest - 230)

    hits, n = 0, 40
    with (
        mock.patch.object(search_module, "search_rare_basins", side_effect=BudgetExhausted),
        mock.patch.object(
            search_module, "med_starts", lambda d, z, v, *_: starts_at(d, z[:0], v[:0])
        ),
    ):
        for seed in range(n):
            search, summits = searched(corner_and_rest, seed, bounds=[(0, 1)] * 5)
            assert basin_bound(search.n_independent) <= 0.035
            hits += (summits < side).all(axis=1).any()
    assert hits >= stats.binom(n, 0.95).ppf(0.001)


@pytest.mark.parametrize(
    ("keywords", "low", "high"),
    [
        ({}, 0.029, 0.03),
        ({"options": ms.SampleOptions(effort=4)}, 0.0074, 0.0075),
        ({"max_evals": 6000, "draws": 300, "method": "exact"}, 0.031, 0.5),
    ],
)
def test_the_result_states_the_bound_that_it_could_afford(keywords, low, high):
    problem = PROBLEMS["normal10"]
    result = ms.sample(problem.function, random_seed=0, **problem.keywords, **QUIET, **keywords)
    assert low < result.attrs["basin_bound"] < high
    assert f"{result.attrs['basin_bound']:.2%} or more of the prior" in result.attrs["search_bound"]
    assert "effort" in result.attrs["search_bound"]


def test_a_run_with_no_independent_climb_says_that_it_has_no_bound():
    def speck(x):
        return np.where(np.square(x).sum(axis=1) < 1e-6, 0.0, -np.inf)

    result = ms.sample(speck, bounds=[(-9, 9)] * 2, x0=[0, 0], draws=500, random_seed=0, **QUIET)
    assert result.attrs["basin_bound"] == 1 and "no other mode" in result.attrs["search_bound"]


def test_climbs_bound_for_a_known_mode_cost_far_less():
    problem, rng = PROBLEMS["normal10"], np.random.default_rng(0)
    with opened(problem.function, **problem.keywords) as (budget, _):
        intervals = budget.density.space.is_interval
        first = climbed(budget, rng.uniform(-6, 6, (20, 10)), intervals=intervals)
        alone = budget.spent
        second = climbed(budget, rng.uniform(-6, 6, (20, 10)), first.modes, intervals=intervals)
        assert budget.spent - alone < alone / 3
    assert second.modes.hits.tolist() == [40] and second.n_settled == 20


def test_a_gradient_takes_the_place_of_differences():
    calls = []

    def log_density(z):
        calls.append(len(z))
        return -np.square(z - 1).sum(axis=1) / 2

    z = np.random.default_rng(0).normal(size=(50, 20))
    starts = Peaks.at(z, log_density(z), np.eye(20))
    found = climb_to_modes(log_density, starts, gradient=lambda z: 1 - z, intervals=z[0] > 0)
    assert found.modes.peaks.points == pytest.approx(np.ones((1, 20)), abs=0.05)
    assert max(calls) < 50 * 20


def test_equal_modes_end_the_search_early_and_unequal_ones_prolong_it():
    where, centres = {"bounds": [(-10, 9)] * 6}, [np.full(6, -3.0), np.arange(6.0)]
    equal, unequal = (searched(normals(centres, w), **where)[0].rare for w in (0.5, (0.6, 0.2)))
    assert equal.stop is unequal.stop is Stop.AMPLE
    assert unequal.n_tries > 4 * equal.n_tries and unequal.miss_suggested <= 0.04


def test_a_narrow_mode_that_was_pointed_to_raises_no_doubt():
    function = normals([np.full(10, 4.0), np.zeros(10)], (1.0, 0.25))
    search = searched(function, bounds=[(-10, 10)] * 10, x0=np.full(10, 0.1))[0]
    assert len(search.modes) == 2 and not search.suggests_more
    assert search.rare.miss_suggested < 0.01


@pytest.mark.parametrize(("tries", "doubted"), [(10**3, True), (10**7, False)])
def test_the_doubt_falls_with_the_tries(tries, doubted):
    function = normals([np.full(10, 4.0), np.zeros(10)], (1.0, 0.25))
    with opened(function, bounds=[(-10, 10)] * 10) as (budget, rng):
        climbs = climbed(budget, [np.full(10, 3.0), np.full(10, 0.1)] * 2)
        found, sample = RareBasins(climbs, tries, Stop.SPENT), draw_initial_sample(budget, 256, rng)
        assert _with_miss_chances(budget, sample, found, rng).suggests_more is doubted


def test_the_doubt_reaches_the_user():
    with (
        mock.patch.object(search_module.ModeSearch, "suggests_more", True),
        pytest.warns(ms.MedsampleWarning, match="rare modes.*effort.*`bounds`.*`x0`"),
    ):
        result = ms.sample(normals([[0]], 1), bounds=[(-9, 9)], random_seed=0, **QUIET)
    assert not ms.evidence(result).reliable


def test_a_hidden_mode_is_found_in_most_boxes_by_the_screened_draws():
    rng, ends, finds = np.random.default_rng(0), (np.full(10, -3.0), np.full(10, 3.0)), 0
    for seed in range(6):
        box = np.transpose(random_box(rng, *ends, (3, 40)))
        search, summits = searched(PROBLEMS["hidden_mode"].function, seed, bounds=box)
        finds += sorted(summits.mean(axis=1).round()) == [-3, 3] and search.modes.sightings.all()
    assert finds >= 4  # the climbs alone find it in hardly any


@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([np.inf, 6.0]))
def test_tail_model_explains_a_known_mode_on_intervals(seed, dim, df):
    rng = np.random.default_rng(seed)
    centre, widths = rng.uniform(-5, 5, dim), rng.uniform(0.1, 0.4, dim)
    mode = stats.multivariate_t(centre, np.diag(widths**2), df=df)
    with opened(lambda x: np.reshape(mode.logpdf(x), -1), bounds=[(-10, 10)] * dim) as (budget, _):
        points, modes = rng.standard_normal((300, dim)), climbed(budget, centre).modes
        excess, _ = TailModel(budget.density.space, modes).compare(points, budget(points))
    assert np.abs(excess - np.median(excess)).max() < (0.03 if df == np.inf else 0.1)


def comb(x, best=30):
    bonus = best * (np.abs(x[:, 0] - 7 * np.pi) < np.pi / 4)
    return 20 * np.cos(4 * x[:, 0]) + bonus - 50 * x[:, 1] ** 2


def test_a_scan_finds_the_best_tooth_of_a_comb():
    with opened(comb, bounds=[(0.5, 60), (-1, 1)]) as (budget, rng):
        climbs = climbed(budget, np.column_stack([np.arange(20, 38) * np.pi / 2, np.zeros(18)]))
        budget(rng.standard_normal((8000, 2)))  # a scan costs at most twice what came before
        assert climbs.modes.rugged and climbs.modes.peaks.values.max() < 30
        starts, seen = coordinate_scan(budget, climbs.modes, climbs.ends, climbs.end_values, 1, rng)
        assert seen.min() > 0
        best = budget.density.space.to_user(starts.points)[starts.values.argmax(), 0]
        assert best == pytest.approx(7 * np.pi, abs=0.2)


def test_a_scan_is_made_for_the_light_aliases_of_a_peak_that_most_climbs_reach():
    with opened(lambda x: comb(x, 6), bounds=[(0.5, 60), (-1, 1)]) as (budget, rng):
        teeth, hits = np.arange(14, 38, 3) * np.pi / 2, np.r_[40, np.full(7, 3)]
        z = budget.density.space.to_internal(np.column_stack([teeth, 0 * teeth]))
        peaks = newton_refine(budget, Peaks.at(z, budget(z), 0.002 * np.eye(2)))
        modes = Modes(peaks, hits, hits < 0, 0 * hits, hits.sum())
        budget(rng.standard_normal((8000, 2)))
        ends = peaks[np.repeat(np.arange(8), hits)]
        starts = coordinate_scan(budget, modes, ends.points, ends.values, 1, rng)[0]
    assert not modes.rugged and len(starts)


def test_suspects_that_outlast_the_budget_do_not_cost_the_modes_already_found():
    target = normals([[-3.0] * 4, [3.0] * 4], 0.5)
    with opened(target, bounds=[(-9, 9)] * 4) as (budget, rng):
        climbs = climbed(budget, [-2.0] * 4)
        x = np.vstack([[2.5] * 4, rng.uniform(-8, -1, (20_000, 4))])
        z = budget.density.space.to_internal(x)
        values, share = budget(z), budget.share(at_most=8000)
        after = rare_basins._climb_in_turn(share, climbs, z, values)
    assert len(after.modes) == 2 and len(after.ends) < len(z)


def test_only_a_search_in_doubt_goes_past_the_usual_limit():
    problem, spent = family("any_normals", 4000450), {}
    for doubted in False, True:
        with (
            mock.patch.object(rare_basins, "_UNDOUBTED_EVALS", 20_000),
            mock.patch.object(search_module, "_RARE_BASIN_EVALS", 40_000),
            mock.patch.object(rare_basins, "_is_ample", return_value=False),
            mock.patch.object(RareBasins, "suggests_more", doubted),
        ):
            spent[doubted] = searched(problem.function, **problem.keywords)[0].rare.n_tries
    assert spent[False] < 21_000 and spent[True] > 30_000


def test_a_lone_skewed_mode_is_searched_around_by_its_slopes():
    def skewed(x):
        return -np.square(x * np.where(x > 0, 1, 1 / 2)).sum(axis=1) * 4

    rare = searched(skewed, bounds=[(-9, 9)] * 8)[0].rare
    assert rare.stop is Stop.AMPLE and rare.n_by_slopes > 1000


def test_one_wide_light_mode_does_not_make_a_target_rugged():
    with opened(normals([np.zeros(3), np.full(3, 5.0)], 0.5), bounds=[(-9, 9)] * 3) as (budget, _):
        modes = climbed(budget, [np.full(3, 0.5), np.full(3, 4.0)]).modes
    light = replace(modes.peaks, values=np.array([0.0, -10.0]))
    modes = replace(modes, peaks=light, hits=np.array([10, 90]), n_climbs=100)
    assert not modes.rugged and replace(modes, n_strays=2).rugged


def test_slopes_tell_the_flank_of_an_unseen_mode_from_that_of_a_skewed_one():
    def known(x):
        return -np.square(x * np.where(x > 0, 1, 1 / 2)).sum(axis=1) / 2

    def unseen(x):
        return -2 * np.square(x - 6).sum(axis=1)

    def both(x):
        return np.logaddexp(known(x), unseen(x))

    with opened(both, bounds=[(-12, 12)] * 5) as (budget, rng):
        space, z = budget.density.space, budget.density.reference.draw(rng, 4000)
        model = TailModel(space, climbed(budget, np.full((1, 5), -1.0)).modes)
        before, slopes = budget.spent, measure_slopes(budget.at_draws, model, z, budget(z))
        assert budget.spent - before == 2 * len(z)
    is_foreign = unseen(space.to_user(z)) > known(space.to_user(z))
    assert slopes.is_telling and is_foreign.sum() > 30
    assert (slopes.owners[is_foreign] < 0).mean() > 0.8
    assert is_foreign[np.argsort(-slopes.misfits)[:20]].all()


def test_ragged_slopes_are_not_relied_on():
    def ragged(x):
        return -np.square(x).sum(axis=1) * (1 + np.sin(9 * x[:, 0]) / 3)

    with opened(ragged, bounds=[(-12, 12)] * 4) as (budget, rng):
        z = budget.density.reference.draw(rng, 1000)
        model = TailModel(budget.density.space, climbed(budget, np.full((1, 4), 0.01)).modes)
        assert not measure_slopes(budget.at_draws, model, z, budget(z)).is_telling


def test_the_rest_of_an_undeclared_angle_is_sought_at_the_other_bound():
    with opened(lambda x: 50 * np.cos(x[:, 0]), bounds=[(0, 2 * np.pi)]) as (budget, rng):
        modes = search_module._follow_clues(budget, climbed(budget, [0.2]), 1, rng).modes
        assert budget.density.space.to_user(modes.peaks.points).max() > 6


def test_a_narrow_line_among_many_peaks_is_found_on_most_seeds():
    line = family("any_line", 1198)
    found = [searched(line.function, seed, **line.keywords)[0].modes.log_z for seed in range(5)]
    assert np.count_nonzero(np.abs(np.subtract(found, line.log_z)) < 0.5) >= 3


def test_a_ridge_is_followed_across_the_ends_of_an_angle():
    def wrapped(x):  # the angle is tied to the other parameter, and 7% of it lies beyond 2π
        return -np.square(x[:, 0] / 0.4) / 2 + 200 * (np.cos(x[:, 1] - x[:, 0] - 5.7) - 1)

    with opened(wrapped, bounds=[(-3, 3), (0, 2 * np.pi)]) as (budget, _):
        starts = opposite_bound_starts(budget, climbed(budget, [[0.0, 5.7]]).modes)
        [(other, angle)] = budget.density.space.to_user(starts.points)
    assert angle < 0.4 and other > 0


def test_a_climb_that_stopped_short_is_finished_and_merged():
    with opened(normals([np.zeros(3)], 0.01), bounds=[(-9, 9)] * 3) as (budget, _):
        summit = climbed(budget, [np.full(3, 0.5)]).modes
        short = summit.peaks.points + 5 * summit.peaks.deviations
        peaks = summit.peaks + Peaks.at(short, budget(short), summit.peaks.bases[0])
        both = Modes(peaks, np.array([1, 2]), np.zeros(2, bool), np.zeros(2, int), 3)
        finished = finish_climbs(budget, both)
    assert finished.hits.tolist() == [3] and finished.log_z == pytest.approx(summit.log_z, abs=0.02)


def test_a_tight_budget_is_left_for_the_chains():
    problem = PROBLEMS["hidden_mode"]
    with pytest.warns(ms.MedsampleWarning, match="others may be missing"):
        result = ms.sample(
            problem.function, max_evals=28_000, random_seed=1, **problem.keywords, **QUIET
        )
    assert result["posterior"]["x"].shape == (4, 2500, 10)
