"""`ms.explore`, through the public names."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import medsample as ms
from benchmarks.doe.functions import BRANIN_BOUNDS, branin
from benchmarks.surrogate.franke import compare
from medsample import doe

pytestmark = pytest.mark.filterwarnings(
    "error::medsample.MedsampleWarning", "error::RuntimeWarning"
)

SQUARE = [(0, 1)] * 2


def explore(response, bounds, **keywords):
    return ms.explore(response, bounds=bounds, random_seed=0, progressbar=False, **keywords)


def hill(x):
    return -np.sum(np.square(x - 0.3), axis=-1)


def test_franke_gives_more_alternatives_and_wider_gaps_than_expected_improvement():
    measures = compare(seed=0)
    count, distance, _ = measures.pop("expected improvement")
    for ours in measures.values():
        assert ours[0] > 2 * count
        assert ours[1] > 2 * distance
    assert measures["explore, adaptive"][2] < 0.01


def test_minimising_branin_finds_all_three_valleys():
    found = explore(branin, BRANIN_BOUNDS, max_evals=50, maximize=False)
    assert found.n_evals == len(found.points) == 50
    assert found.optimum_value == branin(found.optimum) == found.values.min() < 0.45
    assert branin(found.predicted_optimum) < 0.45
    np.testing.assert_allclose(found.alternative_values, branin(found.alternatives))
    assert (np.diff(found.alternative_values) >= 0).all()
    good = np.vstack([found.optimum, found.alternatives])
    assert pdist(good / 15).min() > 0.03
    for valley in [(-np.pi, 12.275), (np.pi, 2.275), (3 * np.pi, 2.475)]:
        assert np.linalg.norm(good - valley, axis=1).min() < 2
    assert found.model.predict(found.optimum) == pytest.approx(found.optimum_value, abs=0.05)


def test_failed_runs_warn_once_and_are_avoided():
    with pytest.warns(ms.MedsampleWarning, match="NaN") as caught:
        found = explore(lambda x: np.nan if x[0] > 0.6 else hill(x), SQUARE, max_evals=30)
    assert len(caught) == 1
    assert len(np.unique(found.points, axis=0)) == 30
    assert np.isnan(found.values[found.n_initial :]).sum() <= 3
    assert found.optimum == pytest.approx([0.3, 0.3], abs=0.03)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_do_not_matter(scale):
    found = explore(lambda x: scale * hill(x / scale), [(0, scale)] * 2, max_evals=20)
    assert found.optimum / scale == pytest.approx([0.3, 0.3], abs=0.03)


def test_a_constant_response_fills_the_space():
    found = explore(lambda x: 3.0, SQUARE, max_evals=16, rule="fully_sequential")
    assert doe.min_distance(found.points) > 0.12


def test_names_fixed_inputs_blobs_and_an_optimum_on_a_bound():
    found = explore(lambda x: (x[0], {"twice": 2 * x[0]}), {"a": (0, 2), "b": (5, 5)}, max_evals=9)
    assert found.names == ("a", "b")
    assert found.optimum == pytest.approx([2, 5], abs=0.01)
    np.testing.assert_array_equal(found.blobs["twice"], 2 * found.values)


def test_a_noisy_response_with_a_nugget():
    rng, model = np.random.default_rng(0), doe.Kriging(nugget="estimate")
    found = explore(lambda x: hill(x) + rng.normal(0, 0.02), SQUARE, max_evals=30, model=model)
    assert found.predicted_optimum == pytest.approx([0.3, 0.3], abs=0.1)


def test_ask_and_tell_gives_the_same_distinct_batches(tmp_path):
    call = {"bounds": SQUARE, "max_evals": 15, "batch_size": 4, "n_initial": 8}
    loop, sizes = ms.AskTell(tmp_path / "told", ms.explore, random_seed=0, **call), []
    while len(points := loop.ask()):
        sizes.append(len(points))
        loop.tell(points, hill(points))
    assert sizes == [8, 4, 3]
    np.testing.assert_array_equal(loop.result().points, explore(hill, **call).points)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"max_evals": 3}, ValueError, "below the 4 runs of the initial design"),
        ({"n_initial": 30}, ValueError, "below the 30 runs"),
        ({"max_evals": None}, TypeError, "`max_evals`"),
        ({"bounds": [(0, None)]}, ValueError, "`bounds` must be finite"),
        ({"bounds": None}, ValueError, "`bounds`"),
        ({"batch_size": 0}, ValueError, "`batch_size`"),
        ({"rule": "best"}, ValueError, "`rule`"),
        ({"maximize": "no"}, TypeError, "`maximize`"),
        ({"model": "kriging"}, TypeError, "`model`"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(keywords, error, message):
    with pytest.raises(error, match=message):
        explore(
            lambda x: pytest.fail("evaluated"), **{"bounds": SQUARE, "max_evals": 20, **keywords}
        )


def test_a_response_that_always_fails_is_an_error():
    with pytest.raises(ValueError, match="None of the 8 runs"):
        explore(lambda x: np.inf, SQUARE, max_evals=8)
