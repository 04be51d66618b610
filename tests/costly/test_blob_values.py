import numpy as np
import pytest
from costly_tools import evaluate, evaluator, gaussian, points

import medsample as ms


def with_blobs(x):
    side = np.where(x[..., 0] > 0, "positive", "no")
    return gaussian(x), {"sum": x.sum(axis=-1), "pair": x, "side": side, "up": x[..., 1] > 0}


@pytest.mark.parametrize("vectorized", [False, True])
def test_blobs_follow_their_points_through_a_resume(vectorized, tmp_path):
    x = points(60)
    wanted = x[np.random.default_rng(0).integers(60, size=100)]
    for n in (25, 60):
        with evaluator(with_blobs, vectorized=vectorized, checkpoint=tmp_path / "j") as ev:
            ev(x[:10])
            ev(x[10:n], remember=False)
    found, expected = ev.blobs_at(wanted), with_blobs(wanted)[1]
    np.testing.assert_equal(found, expected)
    assert found["up"].dtype == bool


@pytest.mark.parametrize("nothing", [-np.inf, (-np.inf, {}), (-np.inf, {"n": None})])
def test_points_of_zero_density_need_no_blobs(nothing):
    x = points(30)
    with evaluator(lambda x: nothing if x[0] < 0 else (0.0, {"n": 3})) as ev:
        ev(x)
    np.testing.assert_array_equal(ev.blobs_at(x)["n"], np.where(x[:, 0] < 0, np.nan, 3))


def test_blobs_are_copied_and_never_truncated_to_the_first_type():
    buffer, x = np.zeros(2), np.array([[0.0, 0], [0.5, 1]])

    def reusing(y):
        buffer[:] = y
        return 0.0, {"buffer": buffer, "first": y[0] or 0}

    with evaluator(reusing) as ev:
        ev(x)
    np.testing.assert_equal(ev.blobs_at(x), {"buffer": x, "first": x[:, 0]})


@pytest.mark.parametrize("journalled", [False, True])
@pytest.mark.parametrize("odd", [{}, {"b": 1}, {"a": [1, 2]}, {"a": "text"}])
def test_blobs_that_change_in_kind_are_refused(odd, journalled, tmp_path):
    path = tmp_path / "j" if journalled else None
    with pytest.raises(ValueError, match="same names and shapes"):
        evaluate(lambda x: (0.0, odd if x[0] < 0 else {"a": 1}), points(9), checkpoint=path)


@pytest.mark.parametrize("blobs", [{"a": object()}, {"a": [[1], [1, 2]]}, {3: 1}, {"draw": 1}])
def test_blobs_that_cannot_be_stored_are_refused(blobs):
    with pytest.raises((TypeError, ValueError), match="blob"):
        evaluate(lambda x: (0.0, blobs), points(1))


def test_a_vectorised_blob_needs_a_row_a_point():
    with pytest.raises(ValueError, match="one row a point"):
        evaluate(lambda x: (gaussian(x), {"a": x.T}), points(5), vectorized=True)


def test_thinning_keeps_the_blobs_of_the_chosen_draws(stub_route):
    def with_total(x):
        return -x @ x / 2, {"total": x.sum()}

    result = ms.sample(with_total, bounds=[(-9, 9)] * 2, draws=100, random_seed=0)
    design = ms.thin(result, 10)
    np.testing.assert_allclose(design.blobs["total"], design.points.sum(axis=1))
    np.testing.assert_array_equal(design.to_arviz()["blobs"]["total"][0], design.blobs["total"])
