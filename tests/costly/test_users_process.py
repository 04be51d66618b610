"""The user's process and file system: error modes, pools that set up or die, locks and caches."""

import errno
import inspect
import json
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from costly_tools import BOUNDS, evaluate, gaussian, points, words
from scipy import stats

import medsample as ms
from medsample._api.stored_call import NotStorable, decode, encode
from medsample._core.float_errors import shielded
from medsample._core.jit import kernel
from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._target.parameters import describe_parameters

SPAWN = multiprocessing.get_context("spawn")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork or fcntl")


def test_strict_error_modes_reach_the_function_and_spare_our_sums():
    seen = set()

    def two_modes(x):
        seen.add(tuple(np.geterr().values()))
        return -50 * (abs(x[:, 0]) - 2) ** 2

    prior = [stats.norm(0, 3)]
    with np.errstate(all="raise"):
        result = ms.sample(two_modes, prior=prior, vectorized=True, draws=500, random_seed=1)
        assert np.geterr()["under"] == "raise"
    exact = np.log(0.2 * np.sqrt(2 * np.pi)) + stats.norm.logpdf(2, 0, np.sqrt(9.01))
    assert abs(ms.evidence(result).log_z - exact) < 0.02
    assert seen == {("raise",) * 4}


def test_workers_get_the_users_error_modes():
    with ThreadPoolExecutor(1) as pool, np.errstate(over="raise"), pytest.raises(ArithmeticError):
        evaluate(lambda x: -np.exp(1e4 + x[0]), points(2), pool=pool)


def test_every_entry_point_is_shielded_and_still_pickles():
    wrapper, no_sums = shielded(print).__code__, {"get_params", "set_params", "with_doubts"}
    for public in (getattr(home, name) for home in (ms, ms.doe) for name in home.__all__):
        if inspect.ismodule(public):
            continue
        assert pickle.loads(pickle.dumps(public)) is public
        methods = inspect.getmembers(public, inspect.isfunction)
        entries = [method for name, method in methods if name[0] != "_" and name not in no_sums]
        for entry in entries if inspect.isclass(public) else [public]:
            assert entry.__code__ is wrapper, f"{entry.__qualname__} needs `@shielded`"


SCRIPT = """
import functools, multiprocessing, types
from concurrent.futures import ProcessPoolExecutor
import numpy as np
from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._target.parameters import Parameters

REBOUND, EDITED, READ = 0, {"value": 0}, 0

class Model:
    held = 0
    def __call__(self, x):
        return self.held + 0 * READ

def edit(value):
    EDITED["value"] = value

def load(value):
    global REBOUND
    REBOUND, Model.held = value + 0 * READ, 100 * value
    edit(10 * value)

class Ranks:
    "Like an MPI pool: its worker ran the script up to `wait`, and shows no initializer."
    def wait(self, set_up=lambda: None):
        context = multiprocessing.get_context("fork")
        self.end, far = context.Pipe()
        def serve():
            set_up()
            while True:
                function, tasks = far.recv()
                far.send(list(map(function, tasks)))
        context.Process(target=serve, daemon=True).start()
    def map(self, *call):
        self.end.send(call)
        return self.end.recv()

def show(function, pool):
    parameters = Parameters(np.zeros(1), np.ones(1), np.zeros(1, bool))
    with Evaluator(function, parameters, Execution(pool=pool)) as evaluator:
        try:
            print(int(evaluator(np.ones((1, 1)))[0]))
        except ValueError as error:
            print(str(error).split("'")[1])

if __name__ == "__main__":
    model, TABLE = Model(), types.SimpleNamespace(value=1)
    (bare := Ranks()).wait()
    (prepared := Ranks()).wait(lambda: (load(1), setattr(TABLE, "value", 2)))
    with multiprocessing.get_context("fork").Pool(1, load, (1,)) as classic:
        READ, LATE = 1000, 10000  # after the fork, and under the guard
        show(lambda x: REBOUND + EDITED["value"] + model(x) + READ + LATE, classic)
        wrapped = types.SimpleNamespace(map=classic.map)
        show(lambda x: REBOUND + EDITED["value"] + READ + LATE, wrapped)
        show(model, wrapped)
    show(lambda x: REBOUND + TABLE.value + model(x) + READ + LATE, bare)
    show(lambda x: REBOUND + READ, prepared)
    show(lambda x: TABLE.value + READ, prepared)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, functools.partial(load, 2)) as pool:
        for _ in range(2):
            show(lambda x: REBOUND + EDITED["value"] + Model.held + READ + LATE, pool)
        show(lambda x: REBOUND + EDITED["value"] + READ, types.SimpleNamespace(map=pool.map))
"""


@posix_only
def test_workers_keep_what_their_initializer_set_and_get_the_rest(tmp_path):
    (script := tmp_path / "run.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    # A name is that of the global which an error blames.
    expected = "11111 11011 Model 11001 REBOUND TABLE 11222 11222 1022"
    assert done.stdout.split() == expected.split(), done.stderr


@pytest.mark.parametrize("tasks_each", [None, 3])
def test_a_worker_that_exits_with_zero_is_an_error_but_may_retire(tasks_each):
    with SPAWN.Pool(1, maxtasksperchild=tasks_each) as pool:
        for seed in range(2):
            x = points(1, seed=seed)
            assert evaluate(gaussian, x, pool=pool) == gaussian(x)
        with pytest.raises(RuntimeError, match="A worker of `pool` died"):
            evaluate(lambda x: os._exit(0), x, pool=pool)


def test_a_pools_own_worker_runs_serially(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.warns(ms.MedsampleWarning, match="`pool=2` was ignored"):
        assert evaluate(lambda x: os.getpid(), points(1), pool=2) == os.getpid()


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_named(code, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    evaluate(gaussian, points(2), checkpoint=tmp_path / "old")
    monkeypatch.setattr("fcntl.lockf", refuse)
    with pytest.raises(OSError, match="without working file locks"):
        ms.read_journal(tmp_path / "old")
    with pytest.raises(OSError, match="without working file locks"):
        ms.AskTell(tmp_path / "new", ms.med, 5, bounds=BOUNDS)
    assert os.listdir(tmp_path) == ["old"]


@posix_only
def test_a_journals_path_is_not_read_as_a_uri(tmp_path):
    evaluate(gaussian, points(2), checkpoint=(path := tmp_path / "50%25 run?mode=ro#é"))
    assert len(ms.read_journal(path)) == 2


def test_a_cache_that_cannot_be_written_or_read_costs_only_time(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert kernel(double)(1) == 2
    next(tmp_path.rglob("*.nbi")).write_bytes(b"torn")
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    assert kernel(double)(2) == 4
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_stored_prior_is_the_very_same_distribution_or_is_refused():
    stable = stats.levy_stable(1.2, 0.8)
    stable.parameterization = "S0"
    cov = [[2, 1], [1, 3]]
    for prior, x in [
        (stable, 0),
        (stats.poisson(3, loc=1), 2),
        (stats.multivariate_normal([1, 2], cov), [0, 1]),
        (stats.multivariate_t([1, 2], cov, df=4), [0, 1]),
        (stats.dirichlet([2, 3]), [0.4, 0.6]),
    ]:
        stored = decode(json.loads(json.dumps(encode(prior))))
        method = "logpmf" if x == 2 else "logpdf"
        assert getattr(stored, method)(x) == getattr(prior, method)(x)
    stable.dist.pdf_default_method = "dni"
    for prior in (stable, type(stats.norm)(a=0, name="norm")(), stats.Normal() + 1):
        with pytest.raises(NotStorable):
            encode(prior)


@pytest.mark.parametrize("pool", [None, 1])
def test_messages_show_points_by_name_and_remedies_that_apply(pool):
    def run(function, **keywords):
        parameters = describe_parameters(prior={"rate": stats.expon()})
        with Evaluator(function, parameters, Execution(pool=pool, **keywords)) as evaluator:
            evaluator(np.array([[0.5]]))

    with pytest.raises(ValueError, match=r"\+inf at \(rate=0.5\).*truncate the `prior`"):
        run(lambda x: np.inf)
    with pytest.raises(KeyError) as error:
        run(lambda x: {}[0], withheld=("catch",))
    assert "(rate=0.5)" in words(error) and "catch" not in words(error)
    with pytest.raises(IndexError, match="`as_dict=True`"):
        run(lambda x: x["rate"])
    with pytest.warns(ms.MedsampleWarning, match=r"\(rate=0.5\).*truncate the `prior`"):
        run(lambda x: np.nan)


RECORD = [("log_prob", float), ("label", "U1")]


@pytest.mark.filterwarnings("ignore:The function returned several numbers")
@pytest.mark.parametrize("n", [1, 2, 3])
def test_emcees_positional_blobs_are_passed_over(n):
    x = points(n, 4)
    for one in (
        lambda y: (gaussian(y), y[0]),
        lambda y: (gaussian(y), y, None, {"any": object()}),
        lambda y: [gaussian(y), "text"],
        lambda y: np.array((gaussian(y), "a"), RECORD)[()],
    ):
        assert (evaluate(one, x) == gaussian(x)).all()
        assert (evaluate(lambda y, f=one: list(map(f, y)), x, vectorized=True) == gaussian(x)).all()
    assert (evaluate(lambda y: (gaussian(y), y), x, vectorized=True) == gaussian(x)).all()
    assert (evaluate(lambda y: tuple(gaussian(y)), x, vectorized=True) == gaussian(x)).all()


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_array_is_a_value_with_blobs_only_for_emcee(vectorized):
    def stacked(y):
        return np.stack([gaussian(y), y[..., 0]], axis=-1)

    x = points(5)
    assert (evaluate(stacked, x, vectorized=vectorized, for_emcee=True) == gaussian(x)).all()
    with pytest.raises(ValueError, match="name them"):
        evaluate(stacked, x, vectorized=vectorized)
    with pytest.raises(ValueError, match="one real number"):
        evaluate(lambda y: (gaussian(y),) * 2, x, vectorized=vectorized, response=True)
