"""The clock, values below the sentinel, recalling a journal, and finding blobs."""

import numpy as np
import pytest
from costly_tools import Counted, evaluator, gaussian, points

from medsample._core.clock import check_clock, use_clock
from medsample._core.errors import BudgetExhausted


def test_code_far_from_the_evaluator_reads_its_clock():
    with evaluator(gaussian, max_seconds=1e-9) as ev:
        check_clock()  # every run evaluates something
        ev(points(1))
        with use_clock(None), evaluator(gaussian):
            check_clock()
        with pytest.raises(BudgetExhausted, match="max_seconds"):
            check_clock()
        assert ev.remaining == 0 and "max_seconds" in str(ev.exhausted())
    check_clock()


def test_values_below_the_sentinel_are_zero_density_but_can_be_read():
    function = Counted(lambda x: -1e30 if x[0] > 0 else 1e40 * x[0])
    x = points(1000)
    with evaluator(function) as ev:
        assert (ev(x) == -np.inf).all() and (ev.remembered()[1] == -np.inf).all()
        low, values = ev.below_sentinel()
        assert values[0] == -1e30 and (np.diff(values) < 0).all() and len(values) == 256
        assert (ev(low, raw=True) == values).all() and function.count == 1000


def test_a_run_recalls_other_runs_and_replays_itself(tmp_path):
    def run(seed, n, spare=0):
        function = Counted()
        with evaluator(function, checkpoint=tmp_path / "j", random_seed=seed, max_evals=50) as ev:
            probes = function.count
            recalled = ev.recall_journal(spare=spare)
            assert len(ev.remembered()[1]) == recalled
            ev(points(n, seed=seed))
            return recalled, function.count - probes, ev.remaining

    assert run(1, 10) == (0, 10, 40)
    assert run(2, 5) == (10, 5, 35)
    assert run(2, 8) == (10, 3, 32)
    with evaluator(gaussian, checkpoint=tmp_path / "j") as ev:
        ev(points(40, seed=9))
    assert run(2, 8) == (58, 0, 0)
    assert run(3, 4, spare=6) == (58, 4, 2)


def test_blobs_are_found_after_a_round_trip_through_other_coordinates():
    x = points(50)
    with evaluator(lambda y: (gaussian(y), {"first": y[0]})) as ev:
        ev(x)
        assert (ev.blobs_at(np.log(np.exp(x)))["first"] == x[:, 0]).all()
        assert np.isnan(ev.blobs_at(x + 1e-6)["first"]).all()
