"""Pools, journals, blobs and limits through the public functions."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from costly_tools import BOUNDS, Counted, clock_of, gaussian

import medsample as ms
from medsample._execution.same_function import count_probes

DRAWS = np.random.default_rng(0).standard_normal((2, 300, 2))
SHARED = {"bounds": BOUNDS, "random_seed": 3, "progressbar": False}


def sample(function, draws=200, **options):
    return ms.sample(function, draws=draws, **SHARED, **options)["posterior"]["x"].values


def med(function, **options):
    return ms.med(function, 20, **SHARED, **options).points


def bridge(function, **options):
    return ms.bridge_sampling(DRAWS, function, **SHARED, **options).log_z


@pytest.mark.parametrize("call", [sample, med, bridge])
def test_pools_and_journals_do_not_change_the_result(call, tmp_path):
    expected = call(gaussian)
    with ThreadPoolExecutor(5) as pool:
        options = {"pool": pool, "checkpoint": tmp_path / "j"}
        np.testing.assert_array_equal(call(gaussian, vectorized=True, **options), expected)
    function = Counted()
    np.testing.assert_array_equal(call(function, checkpoint=tmp_path / "j"), expected)
    assert function.count == count_probes(len(ms.read_journal(tmp_path / "j")), looks_changed=True)


@pytest.mark.parametrize(
    ("call", "less", "more"),
    [
        (sample, {"draws": 200}, {"draws": 500}),
        (
            sample,
            {"max_evals": 6000, "draws": 2000, "method": "exact"},
            {"max_evals": 30_000, "draws": 2000},
        ),
    ],
)
def test_asking_for_more_reuses_what_is_there(call, less, more, tmp_path):
    first, second, fresh = Counted(), Counted(), Counted()
    is_cut = "max_evals" in less
    with pytest.warns(ms.MedsampleWarning, match="max_evals") if is_cut else nullcontext():
        call(first, checkpoint=tmp_path / "j", **less)
    resumed = call(second, checkpoint=tmp_path / "j", **more)
    np.testing.assert_array_equal(resumed, call(fresh, **more))
    assert fresh.count - second.count == first.count - count_probes(first.count, False)


@pytest.mark.parametrize("call", [sample, med])
def test_a_run_stopped_by_the_clock_returns_something_and_resumes(call, tmp_path, monkeypatch):
    monkeypatch.setattr("medsample._execution.runner.CHUNK_SECONDS", 0)  # a chunk is one point
    function, expected = Counted(), call(gaussian)
    with clock_of(function), pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        call(function, checkpoint=tmp_path / "j", max_seconds=60)
    assert len(ms.read_journal(tmp_path / "j")) == function.count == 60
    np.testing.assert_array_equal(call(gaussian, checkpoint=tmp_path / "j"), expected)


def test_worker_processes_do_not_change_the_result(stub_route):
    np.testing.assert_array_equal(sample(lambda x: gaussian(x), pool=2), sample(gaussian))


def test_blobs_line_up_with_draws_and_design_points(stub_route):
    def function(x):
        return gaussian(x), {"twice": 2 * x}

    result = ms.sample(function, draws=100, vectorized=True, **SHARED)
    np.testing.assert_array_equal(result["blobs"]["twice"], 2 * result["posterior"]["x"].values)
    design = ms.med(function, 20, **SHARED)
    np.testing.assert_array_equal(design.blobs["twice"], 2 * design.points)


def test_caught_exceptions_are_zero_density():
    def half(x):
        if x[0] < 0:
            raise ArithmeticError
        return gaussian(x)

    with pytest.warns(ms.MedsampleWarning, match="listed in `catch`"):
        result = ms.sample(half, draws=500, catch=ArithmeticError, **SHARED)
    evidence = ms.evidence(result)
    assert result["posterior"]["x"][..., 0].min() >= 0
    assert abs(evidence.log_z - np.log(np.pi)) < 4 * evidence.se
