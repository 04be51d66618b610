"""Inputs that users of other samplers have tripped on, with the right answers."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import medsample as ms

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-10, 10)] * 2
LOG_2PI = np.log(2 * np.pi)


def gaussian(x):
    return -np.square(x).sum(axis=-1) / 2


def run(function, **keywords):
    keywords = {"vectorized": True, "random_seed": 1, "progressbar": False, **keywords}
    return ms.sample(function, **keywords)


def flat(result):
    x = result["posterior"]["x"].values
    return x.reshape(-1, x.shape[-1])


def assert_log_z(result, expected):
    found = ms.evidence(result)
    assert found.se < 0.02
    assert found.log_z == pytest.approx(expected, abs=4 * found.se + 1e-4)


def disc(radius, outside):
    return lambda x: np.where(np.square(x).sum(axis=1) < radius**2, 0.0, outside)


def test_zero_density():
    result = run(disc(1, -np.inf), bounds=[(-3, 3)] * 2)
    assert_log_z(result, np.log(np.pi))
    assert np.linalg.norm(flat(result), axis=1).max() < 1


@pytest.mark.parametrize("sentinel", [-1e300, -1e10, -9999.0])
def test_sentinel_for_zero(sentinel):
    assert_log_z(run(disc(0.1, sentinel), bounds=[(-3, 3)] * 2), -3.4604)


def test_support_that_only_x0_can_find():
    assert_log_z(run(disc(1e-3, -np.inf), bounds=BOX, x0=[2e-4, 0]), np.log(np.pi * 1e-6))


def test_thin_ring():
    def ring(x):
        return np.where(np.abs(np.linalg.norm(x, axis=1) - 2) < 0.02, 0.0, -np.inf)

    result = run(ring, bounds=[(-3, 3)] * 2)
    assert_log_z(result, np.log(2 * np.pi * 2 * 0.04))
    angles = np.arctan2(*flat(result).T)
    assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.05


@pytest.mark.parametrize("where", [{"bounds": BOX}, {"x0": [0, 0]}, {"prior": [stats.norm()]}])
def test_no_support(where):
    with pytest.raises(ValueError, match=r"no support.*`x0`.*`(bounds|prior)`"):
        run(lambda x: np.full(len(x), -np.inf), **where)


def test_nan_is_zero_density_with_one_warning():
    with pytest.warns(ms.MedsampleWarning, match=r"NaN at [\d,]+ points.*\[-") as caught:
        result = run(lambda x: np.where(x[:, 0] < 0, np.nan, gaussian(x)), bounds=BOX)
    assert len(caught) == 1
    assert_log_z(result, np.log(np.pi))


def test_plus_infinity_shows_the_point():
    with pytest.raises(ValueError, match=r"inf.*\[-?\d"):
        run(lambda x: np.where(x[:, 0] > 5, np.inf, gaussian(x)), bounds=BOX)


def test_exception_stays_visible_with_the_point():
    def broken(x):
        raise KeyError("my own message")

    with pytest.raises(KeyError, match="my own message") as caught:
        run(broken, bounds=[(7, 7), (0, 1)], vectorized=False)
    assert "[7.0, " in " ".join(caught.value.__notes__)


def test_flat():
    result = run(lambda x: np.zeros(len(x)), bounds=[(0, 1)] * 2)
    assert_log_z(result, 0.0)
    assert stats.kstest(flat(result)[:, 0], "uniform").statistic < 0.03


@pytest.mark.parametrize("offset", [-1e6, 1e6])
@pytest.mark.parametrize("where", [{"bounds": BOX}, {"x0": [3, -1]}])
def test_large_offsets(offset, where):
    result = run(lambda x: gaussian(x) + offset, **where)
    assert_log_z(result, LOG_2PI + offset)
    assert flat(result).std(axis=0) == pytest.approx(1, abs=0.04)


def test_scales_with_bounds():
    sd = np.array([1e-8, 1e8])
    assert_log_z(run(lambda x: gaussian(x / sd), bounds=np.outer(sd, [-10, 10])), LOG_2PI)


@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 1, 1], [1.1e-9, 0.9e12, 1e6 + 3]])
def test_x0_alone_finds_wild_scales(x0):
    mean, sd = np.array([1e-9, 1e12, 1e6]), np.array([1e-10, 1e10, 1e-3])
    result = run(lambda x: gaussian((x - mean) / sd), x0=x0)
    assert_log_z(result, 1.5 * LOG_2PI + np.log(sd).sum())
    assert flat(result).std(axis=0) == pytest.approx(sd, rel=0.04)


@pytest.mark.parametrize("where", [{"x0": [0.5, 0.4]}, {"bounds": BOX}])
def test_almost_perfect_correlation(where):
    rho = 1 - 1e-7
    root = np.linalg.cholesky([[1, rho], [rho, 1]])
    result = run(lambda x: gaussian(x @ np.linalg.inv(root).T), **where)
    assert_log_z(result, LOG_2PI + np.log(root[1, 1]))
    assert flat(result).std(axis=0) == pytest.approx(1, abs=0.04)


def test_posterior_is_a_speck_in_the_box():
    result = run(lambda x: gaussian((x - 3) / 1e-4), bounds=[(-1e6, 1e6)] * 2)
    assert_log_z(result, LOG_2PI + 2 * np.log(1e-4))


def test_likelihood_far_in_the_tail_of_the_prior():
    result = run(lambda x: stats.norm.logpdf(60, x[:, 0], 0.1), prior=[stats.norm()])
    assert_log_z(result, stats.norm.logpdf(60, 0, np.hypot(1, 0.1)))


@pytest.mark.parametrize("high", [1, np.inf])
def test_mass_at_a_bound(high):
    result = run(lambda x: -50 * x[:, 0], bounds=[(0, high)])
    assert_log_z(result, -3.9120)
    assert flat(result).mean() == pytest.approx(0.02, abs=0.001)


@pytest.mark.parametrize("periodic", [None, [0], True])
def test_periodic(periodic):
    result = run(lambda t: 20 * np.cos(t[:, 0]), bounds=[(0, 2 * np.pi)], periodic=periodic)
    assert_log_z(result, 19.4275)
    assert np.cos(flat(result)).mean() == pytest.approx(0.9747, abs=0.003)
    assert (flat(result) < np.pi).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("wrap", [float, np.float32, np.atleast_1d])
def test_one_parameter(wrap):
    result = run(lambda x: wrap(-(x[0] ** 2) / 2), bounds=[(-10, 10)], vectorized=False)
    assert_log_z(result, LOG_2PI / 2)


def test_cusps():
    assert_log_z(run(lambda x: -np.abs(x).sum(axis=1), x0=np.ones(5), random_seed=0), 5 * np.log(2))


def test_cauchy_tails():
    result = run(lambda x: -np.log1p(x**2).sum(axis=1), x0=[5, 0])
    assert_log_z(result, 2 * np.log(np.pi))
    assert (np.abs(flat(result)) > 30).mean() == pytest.approx(2 * stats.cauchy.sf(30), abs=0.006)


def test_several_starts_in_distant_modes():
    def two(x):
        return np.logaddexp(gaussian(x), gaussian(x - 1000) + np.log(3))

    result = run(two, x0=[[1, 1], [998, 1001]])
    assert_log_z(result, LOG_2PI + np.log(4))
    assert (flat(result)[:, 0] > 500).mean() == pytest.approx(0.75, abs=0.025)


@pytest.mark.parametrize(
    ("function", "where"),
    [
        (lambda x: 0.0, {"x0": [0, 1]}),
        (lambda x: 0.0, {"bounds": [(0, None)]}),
        (lambda x: x[0], {"x0": [0]}),
        (lambda x: -(x[0] ** 2), {"x0": [1, 1]}),
        (lambda x: -((x[0] - x[1]) ** 2), {"x0": [0, 1]}),
        (lambda x: -np.logaddexp(0, -x[0]), {"x0": [0]}),
    ],
)
def test_improper(function, where):
    with pytest.raises(ValueError, match="improper"):
        run(function, vectorized=False, **where)


@pytest.mark.parametrize("where", [{"bounds": BOX}, {"x0": [1, 1]}])
def test_noisy(where):
    noise = np.random.default_rng(5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MedsampleWarning)
        result = run(lambda x: gaussian(x) + noise.normal(-0.125, 0.5, len(x)), **where)
    assert_log_z(result, LOG_2PI)
    assert flat(result).std(axis=0) == pytest.approx(1, abs=0.05)


def test_fixed_parameter():
    result = run(gaussian, bounds=[(-10, 10), (1, 1)])
    assert (flat(result)[:, 1] == 1).all()
    assert_log_z(result, 0.4189)


def never_called(x):
    raise AssertionError("evaluated")


@pytest.mark.parametrize("names", [["chain", "b"], ["a", "draw"], ["a", "a"]])
def test_clashing_names(names):
    with pytest.raises(ValueError, match="`names`"):
        run(never_called, bounds=BOX, names=names)


def test_loose_arguments_give_the_same_result():
    def draws(**where):
        return flat(run(gaussian, draws=200, **where))

    clean = draws(bounds=[(-10.0, 10.0)] * 2)
    for bounds in (
        ([-10, 10], [-10, 10]),
        np.array(BOX),
        np.array(BOX, dtype=np.float32),
        optimize.Bounds([-10, -10], [10, 10]),
        zip([-10, -10], [10, 10], strict=True),
    ):
        np.testing.assert_array_equal(draws(bounds=bounds), clean)
    named = run(gaussian, draws=200, bounds={"a": (-10, 10), "b": (-10, 10)})
    np.testing.assert_array_equal(named["posterior"]["b"].values.ravel(), clean[:, 1])
    np.testing.assert_array_equal(
        draws(bounds=[(None, 10), (None, None)], x0=np.array([1, 0], dtype=np.float32)),
        draws(bounds=[(-np.inf, 10.0), (-np.inf, np.inf)], x0=[1.0, 0.0]),
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "`bounds`, `x0`"),
        ({"bounds": [(1, 0)]}, "`bounds` are reversed"),
        ({"bounds": [(0, np.nan)]}, "`bounds` has NaN"),
        ({"bounds": [(0, 1, 2)]}, "`bounds` must hold"),
        ({"bounds": [(1, 1)]}, "`bounds` fix every"),
        ({"bounds": BOX, "x0": [0, 11]}, "`x0`.*outside"),
        ({"bounds": BOX, "x0": [0, 0, 0]}, "`x0` has 3 values"),
        ({"x0": [0, np.nan]}, "`x0` must be finite"),
        ({"prior": {"a": stats.norm}}, r"`prior\['a'\]` is a family"),
        ({"prior": [stats.norm(0, -1)]}, "invalid parameters"),
        ({"prior": [stats.norm([0, 1])]}, "array parameters"),
        ({"prior": [stats.norm()], "bounds": [(0, 1)]}, "not both"),
        ({"bounds": BOX, "names": ["a"]}, "`names` has 1"),
        ({"bounds": BOX, "periodic": [2]}, "`periodic` has 2"),
        ({"x0": [0], "periodic": [0]}, "`periodic`.*finite"),
        ({"bounds": BOX, "draws": 0}, "`draws`"),
        ({"bounds": BOX, "chains": 1.5}, "`chains`"),
        ({"bounds": BOX, "random_seed": "a"}, "`random_seed`"),
        ({"bounds": BOX, "options": {"effort": 2}}, "`options`"),
        ({"bounds": BOX, "draws": 10**12}, "`draws`.*GB.*limit"),
        ({"x0": np.zeros(5000)}, "limit is 200"),
    ],
)
def test_wrong_arguments_are_refused_before_any_evaluation(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(never_called, **keywords)


@pytest.mark.parametrize("where", [{"bounds": BOX}, {"x0": [[0, 1], [1, 0]]}])
@pytest.mark.parametrize("wrong", [lambda x: -x, lambda x: -np.square(x).sum(axis=0), np.sum])
def test_wrong_output_shape(wrong, where):
    with pytest.raises((TypeError, ValueError), match="vectorized"):
        run(wrong, **where)


def test_function_may_edit_its_argument_and_take_others():
    def shifted(x, centre, *, sd):
        x -= centre
        x /= sd
        return gaussian(x)

    result = run(shifted, bounds=BOX, args=(2.0,), kwargs={"sd": 0.5})
    assert flat(result).mean(axis=0) == pytest.approx(2, abs=0.03)
    assert_log_z(result, LOG_2PI + 2 * np.log(0.5))


def test_every_kind_of_scipy_prior_has_mass_one():
    prior = {
        "new": stats.Normal(mu=3, sigma=2),
        "box": stats.Uniform(a=-1, b=4),
        "angle": stats.vonmises(2.0, loc=1),
        "spread": stats.halfcauchy(scale=5),
        "share": stats.beta(0.5, 0.5),
        "decades": stats.loguniform(1e-6, 1e3),
    }
    result = run(lambda x: np.zeros(len(x)), prior=prior)
    assert_log_z(result, 0.0)
    for name, distribution in prior.items():
        draws = result["posterior"][name].values.ravel()
        assert stats.kstest(draws, distribution.cdf).statistic < 0.04
