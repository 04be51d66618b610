import numpy as np
import pytest
from evidence_tools import bridge, normal_draws, standard_normal
from scipy import stats

import medsample as ms
from benchmarks.evidence.chains import autoregressive_normals

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_doubted(reason, *arguments, **keywords):
    with pytest.warns(ms.MedsampleWarning, match=reason):
        result = bridge(*arguments, **keywords)
    assert not result.reliable
    assert reason in result.reason


def two_modes(x):
    """Neither is the other's mirror image."""
    return np.logaddexp(standard_normal(x - 25), standard_normal(x - 15))


@pytest.mark.parametrize("method", ["mixture", "normal", "warp3"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x + np.array([0.3, 0]),
        lambda x: 0.85 * x,
        lambda x: 1.2 * x,
        lambda x: x @ np.linalg.cholesky([[1, 0.3], [0.3, 1]]).T,
        lambda x: stats.uniform.ppf(stats.norm.cdf(x), -np.sqrt(3), np.sqrt(12)),
        lambda x: x + 6,
    ],
    ids=["shifted", "narrow", "wide", "correlated", "same moments", "elsewhere"],
)
def test_draws_from_another_distribution(method, spoil):
    with pytest.warns(ms.MedsampleWarning, match="do not belong|are from this target"):
        assert not bridge(spoil(normal_draws((4, 1000, 2))), method=method).reliable


def test_draws_where_the_density_is_zero():
    def truncated(x):
        return np.where(x[:, 0] < 3, standard_normal(x), -np.inf)

    assert_doubted("density is zero at", normal_draws((4, 1000, 2)), truncated, method="warp3")
    assert_doubted("density is zero at", normal_draws(), lambda x: np.full(len(x), -np.inf))


def test_modes_with_the_wrong_weights():
    sides = np.where(np.random.default_rng(1).random((4, 500, 1)) < 0.4, 15, 25)
    assert_doubted("do not belong", normal_draws() + sides, two_modes)


def test_chains_in_different_modes():
    assert_doubted(
        "chains disagree", normal_draws() + np.c_[[15, 15, 25, 25]][..., None], two_modes
    )


def test_too_few_effective_draws():
    draws = autoregressive_normals(np.random.default_rng(0), (1, 300, 2), 0.98)
    with pytest.warns(ms.MedsampleWarning, match="Run (them )?longer"):
        assert not bridge(draws).reliable


def test_a_prior_far_wider_than_the_posterior_overlaps_poorly():
    assert_doubted("overlap poorly", normal_draws(), bounds=[(-300, 300)] * 2, method="prior")


def test_one_iteration():
    assert_doubted("did not converge", normal_draws(), max_iterations=1)


def spoilt(value):
    draws = normal_draws()
    draws[1, 2, 1] = value
    return draws


@pytest.mark.parametrize(
    ("draws", "keywords", "message"),
    [
        (normal_draws((20, 2)), {}, "too few draws"),
        (normal_draws((1, 2)), {}, "too few draws"),
        (np.repeat(normal_draws((10, 2)), 50, axis=0), {}, "too few draws that differ"),
        (np.empty((0, 2)), {}, "no draws"),
        (spoilt(np.nan), {}, r"NaN .* x\[1\]"),
        (spoilt(np.inf), {}, "infinite"),
        (spoilt(10), {"bounds": {"a": (-9, 9), "b": (-9, 9)}}, "b outside its bounds"),
        (normal_draws(), {"prior": [stats.norm(), stats.expon()]}, "outside its bounds"),
        ({"a": normal_draws((500,))}, {"names": ["a", "b"]}, r"missing the variables \['b'\]"),
        (normal_draws((500, 3)), {}, "3 values a draw.*2 parameters"),
        (normal_draws(), {"var_names": ["y"]}, "var_names"),
        (np.c_[normal_draws((500,)), np.arange(500) % 3], {}, r"x\[1\], so it is discrete"),
        (normal_draws(), {"prior": [stats.norm(), stats.poisson(2)]}, "discrete"),
        (normal_draws() * [1, 0], {}, "constant"),
        (normal_draws((500, 1)) * [1, -1] + [0, 1], {}, "linear relation"),
        (normal_draws(), {"method": "laplace"}, "`method`"),
        (normal_draws(), {"method": "prior"}, "needs a proper prior"),
        (normal_draws(), {"repetitions": 0}, "`repetitions`"),
        (normal_draws(), {"proposal_draws": 3}, "`proposal_draws`"),
        (normal_draws(), {"proposal_draws": 10**13}, "memory"),
        (normal_draws(), {"max_iterations": 0}, "`max_iterations`"),
        (normal_draws(), {"max_evals": 10}, "`max_evals`"),
        (normal_draws(), {"discard": 500}, "`discard`"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(draws, keywords, message):
    with pytest.raises(ValueError, match=message):
        bridge(draws, lambda x: pytest.fail("evaluated"), **keywords)


def test_arguments_of_the_wrong_kind():
    with pytest.raises(TypeError, match="`draws` comes first"):
        ms.bridge_sampling(standard_normal, normal_draws())
    with pytest.raises(TypeError, match="`target`"):
        ms.bridge_sampling(normal_draws())
    with pytest.raises(TypeError, match="`draws`"):
        bridge("trace.nc")


def test_a_time_limit_that_passes_while_the_proposal_is_fitted():
    with pytest.warns(ms.MedsampleWarning, match="stopped early"):
        assert not bridge(normal_draws(), max_seconds=1e-9).reliable
