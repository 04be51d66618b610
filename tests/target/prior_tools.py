"""Shared by the tests of priors."""

import pytest

import medsample as ms


def run(target, random_seed=0, **keywords):
    return ms.sample(target, random_seed=random_seed, progressbar=False, **keywords)


def assert_log_z(found, exact):
    """Within five standard errors, and within 0.03 however large those are."""
    found = found if isinstance(found, ms.Evidence) else ms.evidence(found)
    assert found.reliable, found.reason
    assert found.log_z == pytest.approx(exact, abs=min(0.03, 5 * found.se + 1e-3))


def assert_mean(draws, exact):
    """Within five standard errors, for an effective size of a tenth of the draws."""
    rows = draws.values.reshape(-1, *draws.shape[2:])
    assert (abs(rows.mean(axis=0) - exact) <= 5 * rows.std(axis=0) / (len(rows) / 10) ** 0.5).all()


def never_called(x):
    raise AssertionError("The arguments should have been refused first.")
