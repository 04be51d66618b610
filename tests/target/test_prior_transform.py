"""`prior_transform`, in the ways that users of nested samplers write it."""

import pickle

import numpy as np
import pytest
from prior_tools import assert_log_z, assert_mean, never_called, run
from scipy import special, stats

import medsample as ms
from medsample._target.transform_inverse import invert

# a ~ N(0, 2) and b ~ U(-5, 5), seen as 1 and -1 with errors of 0.5.
LOG_Z = stats.norm.logpdf(1, 0, np.sqrt(4.25)) - np.log(10) + np.log(2 * np.pi * 0.25)
MEANS = np.array([4 / 4.25, -1])
NAMES = ["a", "b"]


def likelihood(x):
    return -2 * ((x[..., 0] - 1) ** 2 + (x[..., 1] + 1) ** 2)


def by_name(p):
    return -2 * ((p["a"] - 1) ** 2 + (p["b"] + 1) ** 2)


def as_dict(u):
    return {"a": 2 * special.ndtri(u[..., 0]), "b": 10 * u[..., 1] - 5}


def as_array(u):
    return np.stack(list(as_dict(u).values()), axis=-1)


def as_tuple(u):
    return tuple(as_dict(u).values())


def in_place(u):
    u[0], u[1] = 2 * special.ndtri(u[0]), 10 * u[1] - 5


def edited(u):
    in_place(u)
    return u


def edited_batch(u):
    in_place(u.T)
    return u


def with_sum(u):
    return [*as_tuple(u), sum(as_tuple(u))]


class NautilusPrior:
    unit_to_dictionary = staticmethod(as_dict)

    def dimensionality(self):
        return 2


@pytest.mark.parametrize(
    ("function", "transform", "keywords"),
    [
        (likelihood, edited, {"names": NAMES}),
        (likelihood, in_place, {"ndim": 2}),
        (likelihood, as_tuple, {"names": NAMES, "vectorized": True}),
        (likelihood, edited_batch, {"ndim": 2, "vectorized": True}),
        # On a batch it would transform the first two points, and raise nothing.
        (likelihood, edited, {"ndim": 2, "vectorized": True}),
        (by_name, as_dict, {"ndim": 2}),
        (by_name, NautilusPrior(), {"vectorized": True}),
        (by_name, as_array, {"names": NAMES, "as_dict": True, "vectorized": True}),
        (likelihood, as_array, {"names": NAMES, "periodic": [False, True], "vectorized": True}),
        (likelihood, as_array, {"ndim": 2, "periodic": [1], "x0": [1, -1], "vectorized": True}),
    ],
)
def test_every_style_gives_the_posterior_in_the_users_parameters(function, transform, keywords):
    result = run(function, prior_transform=transform, draws=500, **keywords)
    assert_log_z(result, LOG_Z)
    weighted = ms.weighted_sample(result)
    np.testing.assert_allclose(weighted.weights @ weighted.points, MEANS, atol=0.04)
    posterior = result["posterior"]
    assert_mean(*((posterior["x"], MEANS) if "x" in posterior else (posterior["b"], -1)))


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"names": [*NAMES, "total"], "ndim": 2}, "total"),
        ({"names": [*NAMES, "total"]}, "total"),
        ({"names": NAMES}, "derived"),
    ],
)
def test_derived_columns_are_kept(keywords, name):
    result = run(likelihood, prior_transform=with_sum, vectorized=True, draws=500, **keywords)
    assert_log_z(result, LOG_Z)
    posterior = result["posterior"]
    np.testing.assert_allclose(posterior[name].squeeze(), posterior["a"] + posterior["b"])


def test_a_derived_value_may_be_nan_and_a_dict_may_hold_vectors_and_integers():
    def transform(u):
        return {"w": 2 * u[:, :2], "n": (4 * u[:, 2]).astype(int), "log": np.log(u[:, 0] - 0.5)}

    result = run(lambda p: np.log(p["n"] + 1), prior_transform=transform, ndim=3, vectorized=True)
    assert_log_z(result, np.log(2.5))
    assert result["posterior"]["n"].dtype == np.int64
    assert_mean(result["posterior"]["n"], 2)
    assert_mean(result["posterior"]["w"], 1)


def _by_erfinv(u):
    return np.sqrt(2) * special.erfinv(2 * u - 1)


@pytest.mark.parametrize(
    ("transform", "datum", "is_cut"),
    [(special.ndtri, 9, True), (_by_erfinv, -9, True), (special.ndtri, -9, False)],
)
def test_the_cubes_edge_is_warned_of_where_it_cuts(transform, datum, is_cut):
    def sample():
        keywords = {"prior_transform": transform, "names": ["a"], "vectorized": True}
        return run(lambda x: stats.norm.logpdf(datum, x[:, 0], 0.3), **keywords)

    if is_cut:
        with pytest.warns(ms.MedsampleWarning, match=r"edge of the unit cube.*a=-?[78]\."):
            assert not ms.evidence(sample()).reliable
    else:
        assert_log_z(sample(), stats.norm.logpdf(datum, 0, np.hypot(1, 0.3)))


def test_draws_from_elsewhere_are_bridged():
    draws = np.random.default_rng(0).normal(MEANS, [(4 + 1 / 4) ** -0.5, 0.5], (2, 500, 2))
    keywords = {"ndim": 2, "vectorized": True, "random_seed": 0, "progressbar": False}
    assert_log_z(ms.bridge_sampling(draws, likelihood, prior_transform=as_array, **keywords), LOG_Z)
    with pytest.raises(ValueError, match="cannot give"):
        ms.bridge_sampling(draws * [1, 3], never_called, prior_transform=as_array, **keywords)
    # Sorting halves the volume, so that log Z would be off by log 2.
    with pytest.raises(ValueError, match="several points of the cube"):
        ms.bridge_sampling(draws, never_called, prior_transform=np.sort, **keywords)


@pytest.mark.parametrize(
    "transform",
    [
        lambda u: 10 ** (40 * u - 20),
        lambda u: special.ndtri(u) @ [[1, 0.99, 0], [0, 0.01, 5], [3, 0, 1e3]],
        lambda u: np.cumprod(u, axis=1),
        lambda u: np.c_[np.ones(len(u)), -np.log(u), u.sum(axis=1)],
        lambda u: np.tan(np.pi * (u - 0.5)).astype(np.float32).astype(float),
    ],
)
@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (-2, 0.01)])
def test_a_transform_is_inverted(transform, centre, spread):
    scores = np.random.default_rng(0).normal(centre, spread, (300, 3))
    found = invert(transform, transform(special.ndtr(scores)), 3)
    np.testing.assert_allclose(special.ndtri(found), scores, atol=1e-4)


def test_a_design_is_in_the_users_parameters_and_pickles():
    design = ms.med(likelihood, 40, prior_transform=lambda u: as_array(u), names=NAMES)
    np.testing.assert_allclose(design.points.mean(axis=0), MEANS, atol=0.05)
    np.testing.assert_allclose(design.evaluated_log_density, likelihood(design.evaluated_points))
    restored = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(restored.to_arviz()["posterior"]["a"][0], design.points[:, 0])


def test_ask_and_tell_asks_in_the_users_parameters(tmp_path):
    keywords = {"prior_transform": as_array, "names": NAMES, "max_evals": 100}
    job = ms.AskTell(tmp_path / "run", ms.med, 10, **keywords)
    while len(points := job.ask()):
        job.tell(points, [likelihood(x) for x in points])
    direct = ms.med(likelihood, 10, vectorized=False, **keywords)
    np.testing.assert_array_equal(job.result().points, direct.points)


def test_a_checkpoint_resumes_with_nothing_repeated(tmp_path):
    calls = []

    def function(x):
        calls.append(len(x))
        return likelihood(x)

    keywords = {"ndim": 2, "vectorized": True, "draws": 200, "checkpoint": tmp_path / "run"}
    first = run(function, prior_transform=as_array, **keywords)
    calls.clear()
    again = run(function, prior_transform=as_array, **keywords)
    np.testing.assert_array_equal(again["posterior"]["x"], first["posterior"]["x"])
    assert sum(calls) <= 16  # the check that the function is the same


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "`ndim` or `names`"),
        ({"ndim": 0}, "`ndim`"),
        ({"ndim": 3}, "returned 2 values"),
        ({"ndim": 2, "names": ["a"]}, "`names` has 1"),
        ({"ndim": 2, "prior": [(0, 1)]}, "or `prior`, not both"),
        ({"ndim": 2, "bounds": [(0, 1)]}, "or `bounds`, not both"),
        ({"ndim": 2, "x0": [0, 6]}, "`x0`.*cannot give"),
        ({"ndim": 2, "as_dict": True}, "needs the parameters' names"),
        ({"names": ["a", "c"], "prior_transform": as_dict}, "same names"),
        ({"ndim": 1, "prior_transform": [stats.norm()]}, "must be a function"),
        ({"ndim": 1, "prior_transform": lambda u: None}, "returned None"),
        ({"ndim": 1, "prior_transform": lambda u: np.nan * u}, "finite values"),
        ({"ndim": 1, "prior_transform": lambda u: np.random.default_rng().random(1)}, "different"),
        ({"ndim": 1, "prior_transform": None, "x0": [0]}, "`ndim` goes only"),
    ],
)
def test_bad_transforms_are_refused_before_any_evaluation(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(never_called, **{"prior_transform": as_array, **keywords})
