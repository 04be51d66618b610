import numpy as np
import pytest

from benchmarks.problems import APPLIED, HELD_OUT, PROBLEMS, boxed, cache, family, shapes


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in APPLIED] + ["cauchy"])
def test_exact_draws_lie_in_the_support(name):
    problem = PROBLEMS[name]
    low, high = problem.bounds.T
    if problem.draw:
        x = problem.draw(np.random.default_rng(0), 50)
    else:
        x = np.column_stack([d.rvs(50, random_state=0) for d in problem.prior])
    assert x.shape == (50, len(low))
    assert ((low <= x) & (x <= high)).all()
    assert np.isfinite(problem.function(x)).all()


def test_a_name_is_looked_up_without_making_its_problem(monkeypatch):
    monkeypatch.setattr(cache, "path_of", None)
    assert all(name in PROBLEMS and name in APPLIED for name in HELD_OUT)


def test_a_normalised_density_integrates_to_one_over_its_bounds():
    assert boxed(PROBLEMS["banana"]).log_z == pytest.approx(0)


def test_the_cache_returns_the_same_problem_and_tells_seeds_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    monkeypatch.setattr(cache, "SLOW_SECONDS", 0)
    made, other = family("any_normals", 1), family("any_normals", 2)
    cache.cached(shapes.simplex, [2026, 1])
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(np.random, "default_rng", None)  # nothing can be made afresh
    loaded = family("any_normals", 1)
    assert np.array_equal(loaded.exact, made.exact)
    assert np.array_equal(loaded.function(made.exact[:9]), made.function(made.exact[:9]))
    assert not np.array_equal(loaded.exact, other.exact)
