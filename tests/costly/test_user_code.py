import itertools
import time
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from costly_tools import Counted, clock_of, evaluate, evaluator, gaussian, points, words
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from medsample import MedsampleWarning
from medsample._core.errors import BudgetExhausted

both_forms = pytest.mark.parametrize("vectorized", [False, True])


@both_forms
def test_the_function_may_edit_its_argument(vectorized):
    def vandal(x):
        value = gaussian(x)
        x[:] = 99
        return value

    x = points(5)
    with evaluator(vandal, vectorized=vectorized) as ev:
        np.testing.assert_array_equal(ev(x), gaussian(points(5)))
        np.testing.assert_array_equal(ev.remembered()[0], points(5))
    np.testing.assert_array_equal(x, points(5))


@pytest.mark.parametrize(
    "wrap", [float, int, np.float32, np.int8, np.array, Fraction, lambda v: np.array([[v]])]
)
def test_any_real_scalar_is_accepted(wrap):
    assert evaluate(lambda x: wrap(-3), points(3)).tolist() == [-3.0] * 3


@both_forms
def test_the_function_may_reuse_its_output_buffer(vectorized):
    buffer = np.empty(3000)

    def reusing(x):
        out = buffer[: len(np.atleast_2d(x))]
        out[:] = gaussian(x)
        return out

    x = points(2500)
    np.testing.assert_array_equal(evaluate(reusing, x, vectorized=vectorized), gaussian(x))


@pytest.mark.parametrize("n", [1, 2, 7])
def test_vectorised_columns_lists_and_squeezed_results_are_accepted(n):
    x, normal = points(n), stats.multivariate_normal(np.zeros(2))
    for function in (lambda x: gaussian(x)[:, None], lambda x: gaussian(x).tolist()):
        np.testing.assert_array_equal(evaluate(function, x, vectorized=True), gaussian(x))
    np.testing.assert_allclose(evaluate(normal.logpdf, x, vectorized=True), normal.logpdf(x))


@both_forms
@pytest.mark.parametrize(
    "spoil",
    [
        lambda v: None,
        lambda v: np.asarray(v).astype(str),
        lambda v: v + 0j,
        lambda v: np.stack([v, v], axis=-1),
        lambda v: {"value": v},
        lambda v: np.full(np.shape(v), None),
    ],
)
def test_other_results_are_refused_even_with_catch(spoil, vectorized):
    with pytest.raises((TypeError, ValueError), match="`vectorized="):
        evaluate(lambda x: spoil(gaussian(x)), points(5), vectorized=vectorized, catch=Exception)


@pytest.mark.parametrize("p", [2, 3, 5])
@pytest.mark.parametrize(
    "function", [lambda x: -np.sum(x**2, axis=0), lambda x: -(x[0] ** 2), lambda x: -np.sum(x**2)]
)
def test_a_function_of_one_point_is_caught_whatever_the_first_batch(function, p):
    for first in (1, p):
        ev = evaluator(function, [(-9, 9)] * p, vectorized=True)
        with ev, pytest.raises(ValueError, match="pass `vectorized=False`"):
            x = points(first, p)
            np.testing.assert_allclose(ev(x), 2 * gaussian(x))  # right, if it is let through
            ev(points(p, p, seed=1))


def test_a_batch_function_given_one_point_gets_a_hint():
    with pytest.raises(IndexError) as error:
        evaluate(lambda x: x[:, 0], points(3))
    assert "`vectorized=False`" in words(error)


@both_forms
def test_an_exception_keeps_its_type_and_shows_the_point(vectorized):
    x = points(300)

    def fragile(y):
        if (y == x[171]).all(axis=-1).any():
            raise ZeroDivisionError("solver failed")
        return gaussian(y)

    with pytest.raises(ZeroDivisionError, match="solver failed") as error:
        evaluate(fragile, x, vectorized=vectorized)
    assert str(x[171].tolist()) in words(error)
    assert "catch=ZeroDivisionError" in words(error)
    assert error.traceback[-1].name == "fragile"


@both_forms
def test_plus_infinity_shows_the_point_but_is_a_valid_response(vectorized):
    x = points(9)

    def pole(y):
        return np.where(y[..., 0] == x[4, 0], np.inf, 0.0)

    with pytest.raises(ValueError, match=r"\+inf") as error:
        evaluate(pole, x, vectorized=vectorized)
    assert str(x[4].tolist()) in words(error)
    assert evaluate(pole, x, vectorized=vectorized, response=True)[4] == np.inf


@both_forms
@pytest.mark.parametrize("response", [False, True])
@pytest.mark.parametrize("how", ["nan", "masked", "raise"])
def test_failures_are_counted_in_one_warning(how, response, vectorized):
    def patchy(y):
        bad = y[..., 0] < 0
        if how == "raise" and bad.any():
            raise FloatingPointError("overflow")
        if how == "masked":
            return np.ma.masked_where(bad, gaussian(y))
        return np.where(bad, np.nan, gaussian(y))

    x = points(200)
    bad = x[:, 0] < 0
    options = {"vectorized": vectorized, "response": response, "catch": ArithmeticError}
    with pytest.warns(MedsampleWarning) as record, evaluator(patchy, **options) as ev:
        values = np.concatenate([ev(x[:90]), ev(x[90:], remember=False)])
    np.testing.assert_array_equal(
        values, np.where(bad, np.nan if response else -np.inf, gaussian(x))
    )
    (message,) = [str(warning.message) for warning in record]
    assert f"at {bad.sum()} points, such as {x[bad][0].tolist()}" in message
    assert ("FloatingPointError: overflow" in message) == (how == "raise")


def test_caught_failures_are_noted_on_a_later_error():
    with pytest.raises(ValueError) as error, evaluator(lambda x: {}["typo"], catch=KeyError) as ev:
        ev(points(3))
        raise ValueError("no support")
    assert "KeyError: 'typo'" in words(error)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (name, value)
        for name, values in {
            "args": [np.ones(3), "data", 3, {"a": 1}],
            "kwargs": [[1], {1: 2}],
            "pool": [0, -1, 1.5, True, "4", object(), dict, float("nan")],
            "checkpoint": [3, True, ".", "", "no/such/folder/run.sqlite"],
            "catch": [True, "ValueError", ValueError(), KeyboardInterrupt, (ValueError, 1)],
            "max_seconds": [0, -1, float("nan"), "1h", True],
            "max_evals": [0, 2.5, "9"],
            "vectorized": ["yes", None],
        }.items()
        for value in values
    ],
)
def test_bad_options_are_named_before_any_evaluation(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        evaluator(gaussian, **{name: value})


def test_args_and_kwargs_are_passed():
    values = evaluate(lambda x, a, *, b: a - b, points(2), args=[5], kwargs={"b": 2})
    assert values.tolist() == [3, 3]


@given(st.lists(st.lists(st.sampled_from([-20.0, -0.0, 0.0, 1.0, 2.5]), max_size=8), max_size=5))
def test_no_point_is_paid_for_twice_or_outside_the_bounds(batches):
    function = Counted()
    with evaluator(function, [(-10, 10)]) as ev:
        for batch in batches:
            x = np.array(batch).reshape(-1, 1)
            np.testing.assert_array_equal(ev(x), np.where(x[:, 0] < -10, -np.inf, gaussian(x)))
    assert function.count == ev.n_evals == len(set(itertools.chain(*batches)) - {-20})


def test_a_batch_beyond_the_budget_spends_nothing():
    function = Counted()
    with evaluator(function, max_evals=10) as ev:
        ev(points(6))
        with pytest.raises(BudgetExhausted, match="max_evals=10"):
            ev(points(5, seed=1))
        assert (function.count, ev.remaining) == (6, 4)


def test_the_time_limit_stops_within_a_batch_and_keeps_what_finished(monkeypatch):
    monkeypatch.setattr("medsample._execution.runner.CHUNK_SECONDS", 0)  # a chunk is one point
    with clock_of(function := Counted()), evaluator(function, max_seconds=10) as ev:
        with pytest.raises(BudgetExhausted, match="max_seconds=10 "):
            ev(points(1000))
        x, values = ev.remembered()
        assert len(x) == ev.n_evals == 10
        np.testing.assert_array_equal(values, gaussian(points(len(x))))
        assert ev.remaining == 0


def test_progress_advances_within_a_slow_batch():
    steps = []
    with evaluator(lambda x: time.sleep(0.01) or 0.0) as ev:  # a busy machine only adds steps
        ev.progress.advance = steps.append
        ev(points(15))
    assert sum(steps) == 15 and len(steps) >= 3


def test_draws_that_are_not_remembered_take_no_memory():
    with evaluator(gaussian, vectorized=True) as ev:
        tracemalloc.start()
        for seed in range(100):
            ev(points(1000, seed=seed), remember=False)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 100_000
