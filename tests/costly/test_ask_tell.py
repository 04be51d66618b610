import io
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from costly_tools import BOUNDS, gaussian
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import medsample as ms
from medsample._api.stored_call import decode, encode
from medsample._design.methods import METHODS
from medsample._execution.told_points import restore_points


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


@pytest.fixture
def run(path):
    return ms.AskTell(path, ms.med, 12, bounds=BOUNDS)


def finish(path, direct=None):
    """Tell each batch shuffled and in two parts, knowing nothing but the path.

    Each batch costs a replay, so a run of many takes the rest from a `direct` run on the journal.
    """
    rng, batches = np.random.default_rng(0), 0
    while len(x := ms.AskTell(path).ask()):
        for part in np.array_split(rng.permutation(x), 2):
            ms.AskTell(path).tell(part, gaussian(part))
        if (batches := batches + 1) == 5 and direct:
            direct(checkpoint=path)
    return ms.AskTell(path).result()


def through_text(x, style):
    file = io.StringIO()
    np.savetxt(file, x, fmt=style)
    return np.loadtxt(io.StringIO(file.getvalue()))


def test_it_drives_sample_with_a_prior(path):
    options = {"prior": {"b": stats.norm(0, scale=3), "a": stats.Uniform(a=-5, b=5)}, "draws": 100}
    ms.AskTell(path, ms.sample, **options, random_seed=0)
    result, direct = finish(path), ms.sample(gaussian, **options, random_seed=0)
    for name in "ab":
        np.testing.assert_array_equal(result["posterior"][name], direct["posterior"][name])
    assert ms.evidence(result).log_z == ms.evidence(direct).log_z

    ms.AskTell(path, ms.sample, **{**options, "draws": 150}, random_seed=0)
    assert finish(path)["posterior"]["a"].shape == (4, 150)
    assert len(ms.read_journal(path)) < 1.2 * direct.attrs["n_evals"]


def test_a_run_without_a_seed_keeps_the_one_that_it_drew(path, tmp_path):
    asked = ms.AskTell(path, ms.sample, bounds=BOUNDS).ask()
    seed = ms.read_journal(path).random_seed
    again = ms.AskTell(tmp_path / "again", ms.sample, bounds=BOUNDS, random_seed=seed)
    np.testing.assert_array_equal(again.ask(), asked)


@pytest.mark.parametrize("method", METHODS)
def test_it_drives_med(path, method):
    ms.AskTell(path, ms.med, 8, bounds=BOUNDS, method=method)
    direct = partial(ms.med, gaussian, 8, bounds=BOUNDS, method=method)
    told = finish(path, None if method == "anneal" else direct)
    np.testing.assert_array_equal(told.points, direct().points)


def test_it_drives_bridge_sampling(path):
    draws = np.random.default_rng(0).standard_normal((2, 200, 2))
    options = {"x0": [0, 0], "discard": 20, "proposal_draws": 100, "method": "normal"}
    ms.AskTell(path, ms.bridge_sampling, draws, **options, random_seed=np.random.default_rng(1))
    direct = ms.bridge_sampling(draws, gaussian, **options, random_seed=np.random.default_rng(1))
    assert finish(path).log_z == direct.log_z


def test_it_drives_explore_and_sequential_design(tmp_path):
    for name, driven in {"points": ms.explore, "x": ms.doe.sequential_design}.items():
        options = {"bounds": BOUNDS, "max_evals": 24, "random_seed": 0}
        ms.AskTell(tmp_path / name, driven, **options)
        direct = partial(driven, gaussian, **options)
        told = finish(tmp_path / name, direct)
        np.testing.assert_array_equal(getattr(told, name), getattr(direct(), name))


def test_another_process_can_tell_from_a_text_file(run, path):
    x, table = run.ask(), path.with_name("results.csv")
    np.savetxt(table, np.column_stack([x, gaussian(x)])[:0:-1], fmt="%.8g")
    code = (
        "import sys, numpy as np, medsample as ms; rows = np.loadtxt(sys.argv[2]);"
        "ms.AskTell(sys.argv[1]).tell(rows[:, :2], rows[:, 2])"
    )
    subprocess.run([sys.executable, "-c", code, path, table], check=True, timeout=120)
    np.testing.assert_array_equal(run.ask(), x[:1])
    np.testing.assert_array_equal(ms.read_journal(path).points, x[:0:-1])


def test_many_jobs_may_tell_at_once(run, path):
    x = run.ask()
    with ThreadPoolExecutor(8) as jobs:
        list(jobs.map(lambda row: ms.AskTell(path).tell(row, gaussian(row)), x))
    assert sorted(ms.read_journal(path).points.tolist()) == sorted(x.tolist())


@given(st.integers(0, 1000), st.sampled_from(["%.6g", "%.8e", "%.15g", "%.17g"]))
def test_rounded_points_complete_a_batch_even_when_they_look_alike(seed, style):
    rng = np.random.default_rng(seed)
    old = rng.normal(size=(30, 3)) * [1e-8, 1, 1e8]
    new = np.vstack([old[:5] * (1 + 1e-9), old[:5] * (1 + 2e-9), old[5:] * 1.01])
    told = rng.permutation(new)
    restored = restore_points(through_text(told, style), old, new)
    assert sorted(restored.tolist()) == sorted(new.tolist())
    np.testing.assert_allclose(restored, told, rtol=2e-5)


def test_points_rounded_beyond_their_spread_are_refused():
    known = np.random.default_rng(0).normal([0, 1e9], 1, (20, 2))
    with pytest.raises(ValueError, match="17 digits"):
        restore_points(through_text(known, "%.6g"), known[:0], known)


def test_a_point_that_rounds_to_a_told_one_is_refused_and_not_left_waiting_for_ever():
    told, waiting = np.array([[0.0], [1.0]]), np.array([[1e-8]])
    with pytest.raises(ValueError, match="one that waits"):
        restore_points(through_text(waiting, "%.6f").reshape(1, 1), told, waiting)


def test_rounding_is_refused_only_where_it_is_large_beside_the_posterior(path):
    run = ms.AskTell(path, ms.med, 6, bounds=BOUNDS, method="exchange")
    x = run.ask()
    rounded = through_text(x, "%.4f")
    with pytest.raises(ValueError, match="posterior is only about"):
        run.tell(rounded, -np.square(rounded / 1e-4).sum(axis=1) / 2)
    assert not len(ms.read_journal(path))
    run.tell(rounded, -np.square(rounded / 1e-2).sum(axis=1) / 2)
    np.testing.assert_array_equal(ms.read_journal(path).points, x)


def test_the_first_value_stands(run, path):
    x = run.ask()
    run.tell(x[:2], [1.0, np.nan])
    run.tell(through_text(x[:2], "%.9g"), [1.0, np.nan])
    with pytest.warns(ms.MedsampleWarning, match="already been told"):
        run.tell(x[0], 2.0)
    np.testing.assert_array_equal(ms.read_journal(path).values, [1.0, np.nan])


def test_blobs_come_back_with_the_design(path):
    run = ms.AskTell(path, ms.med, 6, bounds=BOUNDS, method="exchange")
    while len(x := run.ask()):
        run.tell(x[0], gaussian(x[0]), blobs={"twice": 2 * x[0]})
        run.tell(x[1:], gaussian(x[1:]), blobs={"twice": 2 * x[1:]})
    design = run.result()
    np.testing.assert_array_equal(design.blobs["twice"], 2 * design.points)


def test_a_bad_tell_stores_nothing(run, path):
    x, before = run.ask()[:3], path.read_bytes()
    for points, values, match in [
        (x + np.array([[0], [0], [1e-4]]), [0, 0, 0], "Row 2 of `points`"),
        (x.T, [0, 0, 0], "`points` must have shape"),
        (x, [0, 0], "`points` must have shape"),
        (x * np.nan, [0, 0, 0], "`points` must be finite"),
        (x, [0, "1", 0], "`values`"),
        (x, [0, np.inf, 0], r"\+inf"),
    ]:
        with pytest.raises(ValueError, match=match):
            run.tell(points, values)
    with pytest.raises(RuntimeError, match="not complete"):
        run.result()
    with pytest.raises(ValueError, match="another set of `bounds`"):
        ms.AskTell(path, ms.med, 12, bounds=[(0, 1)] * 2)
    assert path.read_bytes() == before


def test_a_bad_call_is_refused_and_leaves_no_file(path):
    for arguments, keywords, match in [
        ((), {}, "no journal"),
        ((), {"bounds": BOUNDS}, "Name the function"),
        ((gaussian,), {}, "`run` must be one of"),
        ((ms.sample, gaussian), {"bounds": BOUNDS}, "without the function"),
        ((ms.sample,), {"bounds": BOUNDS, "pool": 2}, "Leave out `pool`"),
        ((ms.sample,), {"bounds": [(1, 0)]}, "reversed"),
    ]:
        with pytest.raises((TypeError, ValueError, FileNotFoundError), match=match):
            ms.AskTell(path, *arguments, **keywords)
    assert not list(path.parent.iterdir())


def test_a_call_that_json_cannot_hold_must_be_repeated(path):
    prior = [stats.rv_histogram(([1, 2], [0, 1, 2])).freeze()]
    x = ms.AskTell(path, ms.med, 8, prior=prior).ask()
    ms.AskTell(path).tell(ms.AskTell(path).ask(), gaussian(x))
    with pytest.raises(ValueError, match="could not store `prior`"):
        ms.AskTell(path).ask()
    assert not np.isin(ms.AskTell(path, ms.med, 8, prior=prior).ask(), x).any()


def test_arguments_survive_json():
    plain = {"b": (0, np.inf), "a": [None, np.float32(0.1)], "x0": np.eye(2, dtype=int)}
    rich = [ms.SampleOptions(effort=2), optimize.Bounds(0, [1, 2]), stats.Normal(), stats.t(3, 1)]
    again, (options, bounds, normal, t) = decode(json.loads(json.dumps(encode([plain, rich]))))
    np.testing.assert_equal(again, plain)
    assert list(again) == list(plain) and options == rich[0] and bounds.ub.tolist() == [1, 2]
    assert (normal.pdf(1), t.pdf(0)) == (rich[2].pdf(1), rich[3].pdf(0))
    with pytest.raises(ValueError, match="cannot read"):
        decode({"distribution": ["describe", [], {"dict": []}]})
