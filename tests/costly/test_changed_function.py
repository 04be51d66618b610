"""A journal is never replayed for another function, and never lost to a harmless edit."""

import functools
import os
import subprocess
import sys
import types

import numpy as np
import pytest
from costly_tools import Counted, evaluate, gaussian, points
from scipy import stats

import medsample as ms
from medsample._execution.evaluator import Evaluator
from medsample._execution.fingerprint import fingerprint
from medsample._execution.gradients import WithGradient
from medsample._execution.noise import chance_if_unchanged
from medsample._execution.probes import Probes
from medsample._execution.settings import Execution
from medsample._target.parameters import describe_parameters

RNG = np.random.default_rng(0)
# As a sampler leaves them: a search of the box, and then draws from two modes.
X = np.vstack(
    [
        RNG.uniform(-10, 10, (300, 2)),
        RNG.normal([-5, 0], 0.5, (1300, 2)),
        RNG.normal([5, 0], 0.5, (400, 2)),
    ]
)


def two_modes(x, height=0.25):
    return np.logaddexp(4 * gaussian(x - [-5, 0]), np.log(height) + 4 * gaussian(x - [5, 0]))


def cut(where, instead=-np.inf):
    return lambda x: np.where(where(x), instead, two_modes(x))


def noisy(function, seed, sd=0.5):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + rng.normal(0, sd, len(x))


class Hidden(Counted):
    """Like a program outside Python, whose changes no fingerprint shows."""

    def __getstate__(self):
        return None


@pytest.fixture
def run(tmp_path):
    return functools.partial(evaluate, x=X, checkpoint=tmp_path / "j", vectorized=True)


def assert_refused(run, function, match="function has changed"):
    before = (path := run.keywords["checkpoint"]).read_bytes()
    with pytest.raises(ValueError, match=match):
        run(function)
    assert path.read_bytes() == before


GROSS = [
    (two_modes, lambda x: two_modes(x) + 1e-3),
    (two_modes, lambda x: two_modes(x - 0.01)),
    (two_modes, lambda x: two_modes(x, height=0.26)),
    (two_modes, cut(lambda x: x[:, 1] > 0)),
    (two_modes, cut(lambda x: x[:, 1] > 0, np.nan)),
    (cut(lambda x: x[:, 1] > 1), two_modes),
    (cut(lambda x: x[:, 0] > 0, -1e300), two_modes),
    (two_modes, lambda x: (two_modes(x), {"new": x})),
    (lambda x: two_modes(x) - 1e6, lambda x: two_modes(x) - 1e6 + 0.1),
    (lambda x: 1e-9 * two_modes(x), lambda x: 2e-9 * two_modes(x)),
    (cut(lambda x: x[:, 0] < 99), two_modes),
    (noisy(two_modes, 0), noisy(lambda x: two_modes(x) + 5, 1)),
]


@pytest.mark.parametrize(("before", "after"), GROSS)
def test_a_broad_change_is_refused_even_if_no_code_shows_it(run, before, after):
    run(Hidden(before))
    assert_refused(run, Hidden(after))
    run(Hidden(before))  # the refusal left no lock behind


@pytest.mark.parametrize(
    "after",
    [
        cut(lambda x: (x[:, 0] > 0) & (x[:, 1] > 1)),  # 0.5% of the mass
        lambda x: two_modes(x) + (np.hypot(x[:, 0] + 5, x[:, 1]) < 0.3),  # within a mode
        lambda x: np.logaddexp(two_modes(x), 4 * gaussian(x - [0, 8])),  # a new mode
    ],
)
def test_a_local_edit_is_refused(run, after):
    run(two_modes)
    assert_refused(run, after)


@pytest.mark.parametrize(
    "after",
    [lambda x: two_modes(x, 4), lambda x: two_modes(x - [0, 0.15]), cut(lambda x: x[:, 1] > 0.4)],
)
def test_a_change_within_a_few_noises_is_refused(run, after):
    run(noisy(two_modes, 0))
    assert_refused(run, noisy(after, 1))


def test_a_noisy_functions_lifted_constraint_is_refused_though_it_held_few_points(run):
    run(Hidden(noisy(cut(lambda x: x[:, 1] > 5), 0)))
    assert_refused(run, Hidden(noisy(two_modes, 1)))


def test_a_noisy_journal_of_five_points_can_be_refused(run):
    run(noisy(two_modes, 0), x=X[:5])
    assert_refused(run, noisy(lambda x: two_modes(x) + 50, 1))


def test_a_changed_gradient_or_blob_is_refused(run):
    def model(slope, scale):
        return WithGradient(lambda x: (gaussian(x), {"b": scale * x}), lambda x: slope * x)

    run(model(-1, 1))
    assert_refused(run, model(np.array([-1, -1.01]), 1), "its gradient was")
    assert_refused(run, model(-1, 2), "its blob 'b' was")
    run(model(-1 - 1e-6, 1))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (two_modes, lambda x: two_modes(x) * (1 + 3e-7)),
        (gaussian, lambda x: gaussian(x.astype("f"))),
        (two_modes, lambda x: two_modes(x) + 1e-4 * (np.sin(1e3 * x[:, 0]) > 0.9)),
        (cut(lambda x: x[:, 1] > 0, -1e300), cut(lambda x: x[:, 1] > 0)),
        (lambda x: np.ma.log(np.exp(20 * gaussian(x))).filled(-np.inf), lambda x: 20 * gaussian(x)),
        (lambda x: (gaussian(x), {"seconds": RNG.random(len(x))}),) * 2,
        (noisy(two_modes, 0), noisy(two_modes, 1)),
    ],
)
def test_a_harmless_edit_keeps_the_journal_and_is_checked_closely_once(run, before, after):
    stored, first, second = run(before), Counted(after), Counted(after)
    for function in (first, second):
        np.testing.assert_array_equal(run(function), stored)
    assert second.count < 60 < first.count < len(X) / 2


def test_an_unchanged_function_pays_a_few_though_it_counts_and_caches(run):
    class Model(Counted):
        def __call__(self, x):
            self.last = x  # an attribute that it lacked at first
            return super().__call__(x)

    (function := Model(two_modes)).count = 1000
    run(function, x=X[:200])
    run(function, x=X[:200])
    run(afresh := Model(two_modes), x=X[:200])
    run(edited := Model(lambda x: two_modes(x)), x=X[:200])
    assert (function.count, afresh.count, edited.count) == (1000 + 200 + 4, 4, 20)


@pytest.mark.parametrize("wrap", [Counted, Hidden])
def test_failures_that_were_mended_are_evaluated_again(run, wrap):
    with pytest.warns(ms.MedsampleWarning, match="NaN"):
        run(wrap(cut(lambda x: x[:, 1] > 0.5, np.nan)))
    with pytest.warns(ms.MedsampleWarning, match=f"{(X[:, 1] > 0.5).sum()} failures were dropped"):
        np.testing.assert_array_equal(run(wrap(two_modes)), two_modes(X))
    np.testing.assert_array_equal(run(wrap(two_modes)), two_modes(X))


def test_failures_that_come_at_random_are_replayed(run):
    rng, results = np.random.default_rng(1), []
    flaky = cut(lambda x: rng.random(len(x)) < 0.2, np.nan)
    for _ in range(3):
        with pytest.warns(ms.MedsampleWarning, match="NaN"):
            results.append(run(flaky))
    np.testing.assert_array_equal(results[0], results[2])


def test_probes_go_to_the_posterior_and_not_to_the_likelihoods_peak(tmp_path):
    def opened(function):
        execution = Execution(vectorized=True, checkpoint=tmp_path / "j", progressbar=False)
        return Evaluator(function, describe_parameters(prior=[stats.norm(2, 0.05)] * 2), execution)

    with opened(Hidden(gaussian)) as ev:
        ev(points(2000))  # under 1% of them lie where the prior does
    with pytest.raises(ValueError, match="has changed"):
        opened(Hidden(lambda x: gaussian(x) + (np.abs(x - 2).max(axis=1) < 0.25)))


@pytest.mark.parametrize("n", [1, 2, 5])
def test_any_journal_yields_distinct_probes(n):
    for x in (points(n), np.zeros((n, 2)), np.column_stack([np.arange(n), np.full(n, np.nan)])):
        for log_mass in (np.zeros(n), np.full(n, -np.inf)):
            chosen = Probes(x, log_mass, RNG).choose(9, np.ones(n, bool))
            assert sorted(chosen) == list(range(n))


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, shape: rng.standard_cauchy(shape),
        lambda rng, shape: rng.poisson(0.3, shape).astype(float),
        lambda rng, shape: np.where(rng.random(shape) < 0.3, -np.inf, -rng.lognormal(0, 2, shape)),
    ],
)
def test_the_chance_of_a_false_alarm_is_bounded_for_any_noise(noise):
    rng, x = np.random.default_rng(0), points(30)
    chances = np.array(
        [chance_if_unchanged(x, np.exp(x[:, 1:]) * noise(rng, (30, 3))) for _ in range(200)]
    )
    for level in (0.05, 0.5):
        assert (chances < level).mean() <= level


SOURCE = """
import functools, threading, numpy as np
from scipy import stats
DATA, UNREAD, LOCK, PRIOR = np.arange(3.0), 1, threading.Lock(), stats.norm(0, 7)
def helper(x, power=2): return x**power if x not in {"a", "b", "c"} else 0
class Model:
    scale = 5
    def __init__(self, shift): self.shift, self.rng = shift, np.random.default_rng()
    @property
    def offset(self): return self.shift + self.scale
    def method(self, x): return helper(x) + self.offset + own.WIDTH
def make(k):
    @functools.cache
    def function(x, y, model=Model(4)):
        with LOCK:
            return [k * model.method(x) + d + PRIOR.logpdf(x) for d in DATA]
    return function
target = functools.partial(make(6), y={"z": 8})
"""


def digest_of(source, width=1):
    own = types.ModuleType("own_module")
    own.WIDTH, own.UNREAD = width, os.getpid()
    exec(source, space := {"__name__": "script", "own": own})
    return fingerprint(space["target"])


@pytest.mark.parametrize(
    "edit",
    [
        "(3.0)",
        "(0, 7)",
        "power=2",
        "scale = 5",
        "Model(4)",
        "make(6)",
        '"z": 8',
        "k * ",
        "shift + ",
    ],
)
def test_a_fingerprint_sees_all_that_the_function_reads(edit):
    changed = edit.translate(str.maketrans("2345678*+", "3456789/-"))
    assert digest_of(SOURCE.replace(edit, changed)) != digest_of(SOURCE) != digest_of(SOURCE, 2)


def test_a_fingerprint_is_the_same_elsewhere_and_after_edits_beside_the_function():
    code = "from test_changed_function import *; print(digest_of(SOURCE))"
    env = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    other = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    edited = "# a comment\n" + SOURCE.replace("np.arange(3.0), 1", "np.arange(3.0), 2")
    assert other.strip() == digest_of(SOURCE) == digest_of(edited)


def test_a_pymc_models_fingerprint_follows_its_data_and_not_its_serial_numbers():
    import pymc as pm

    from medsample._interop.pymc.graph import BatchFunction
    from medsample._interop.pymc.model import FlatModel

    def digest(datum):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("a"), observed=pm.Data("data", [1.0, datum]))
        flat = FlatModel(model)
        return fingerprint(BatchFunction([flat.vector], [flat.log_density()]))

    assert digest(2.0) == digest(2.0) != digest(3.0)
