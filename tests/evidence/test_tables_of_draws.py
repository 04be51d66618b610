"""Draws as people hold them: read from CSV, with a sampler's own columns and spellings."""

import io

import emcee
import numpy as np
import pandas as pd
import pytest
from evidence_tools import assert_close, bridge, normal_draws, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import medsample as ms
from medsample._api.bridge_input import equal_draws
from medsample._interop.arviz import build_container, import_arviz
from medsample._interop.draws import read_draws

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
DRAWS = normal_draws((4, 200, 2)) * [1, 3]
ROWS = DRAWS.reshape(-1, 2)
PLAIN = pd.DataFrame(ROWS, columns=["a", "b"])
COUNTERS = {"chain": np.repeat([1, 2, 3, 4], 200), "draw": np.tile(np.arange(200), 4)}
STAN = PLAIN.assign(lp__=-1.0, divergent__=0, run="first", **COUNTERS)
GROUPS = STAN.groupby("chain")


def target(x):
    return standard_normal(x / [1, 3]) - np.log(3)


def through_csv(table, **keywords):
    return pd.read_csv(io.StringIO(table.to_csv(**keywords)))


TABLES = {
    "stan": STAN,
    "with its index": through_csv(STAN),
    "chains interleaved": STAN.sort_values(["draw", "chain"]),
    "chains by name": STAN.assign(chain=STAN["chain"].map("chain {}".format)),
    "indexed": STAN.set_index(["chain", "draw"]),
    "from R": STAN.rename(columns={"chain": ".chain", "draw": ".iteration", "b": " b"}),
    "an empty column": STAN.assign(notes=np.nan),
    "records": STAN.to_records(index=False),
    "text": STAN.astype(str),
    "shuffled": STAN.sample(frac=1, random_state=0).sort_values("chain"),
    "shuffled, with only its index": STAN.drop(columns="draw").iloc[::-1].sort_values("chain"),
    "a list of frames": [part[["a", "b"][:: (-1) ** i]] for i, (_, part) in enumerate(GROUPS)],
    "a list of dicts": tuple(part.to_dict("list") for _, part in GROUPS),
    "a list of runs": [STAN[:400], STAN[:0], STAN[400:].assign(chain=STAN["chain"] - 2)],
    "dict": STAN.to_dict("list"),
    "pymc's statistics": STAN.assign(diverging=False, energy=1.5, lp=-1.0),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_table_holds_the_same_chains(name):
    draws = read_draws(TABLES[name])
    np.testing.assert_allclose(equal_draws(draws, None).flatten(), DRAWS)
    assert draws.names == ["a", "b"]


def test_a_shuffle_is_undone_by_whatever_still_counts_the_draws():
    shuffled = PLAIN.sample(frac=1, random_state=0)
    result = build_container({"posterior": {"a": DRAWS[..., 0], "b": DRAWS[..., 1]}})
    stacked = import_arviz().extract(result, keep_dataset=True).isel(sample=np.s_[::-1])
    numbered = shuffled.rename_axis("draw").reset_index()
    for source in (shuffled, through_csv(shuffled), numbered):
        np.testing.assert_allclose(equal_draws(read_draws(source), None).flatten()[0], ROWS)
    np.testing.assert_array_equal(equal_draws(read_draws(stacked), None).flatten(), DRAWS[::-1])


@pytest.mark.parametrize("rows", [PLAIN, ROWS], ids=["tables", "arrays"])
def test_a_short_chain_costs_the_others_nothing(rows):
    chains = [rows[:500], rows[500:510], rows[510:]]
    kept = equal_draws(read_draws(chains), 2).flatten().reshape(-1, 2)
    np.testing.assert_array_equal(kept, np.delete(ROWS, [0, 1, 500, 501, 510, 511], 0)[2:])
    assert_close(bridge(chains, target), 0, 0.03)
    design = ms.thin(chains, 5, weights=[np.zeros(500), np.ones(10), np.zeros(290)])
    assert set(design.indices) < set(range(500, 510))


def test_bridge_and_thin_take_a_table_with_no_description():
    table = TABLES["chains interleaved"].iloc[:-1]
    settings = {"vectorized": True, "random_seed": 0, "progressbar": False}
    assert_close(ms.bridge_sampling(table, target, **settings), 0, 0.03)
    design = ms.thin(table, 10)
    np.testing.assert_array_equal(design.points, table[["a", "b"]].to_numpy()[design.indices])
    assert design.to_arviz()["posterior"]["b"].shape == (1, 10)


@pytest.mark.parametrize("name", ["groups", "columns", "dims", "get_chain", "energy"])
def test_a_column_may_have_any_name(name):
    assert ms.thin(PLAIN.rename(columns={"a": name}), 5).names == (name, "b")


@given(
    st.sampled_from(["w[{}, {}]", "w.{}.{}", "('posterior', 'w[{},{}]', 0)"]),
    st.integers(0, 1),
    st.permutations(list(np.ndindex(2, 11))),
)
def test_entries_in_any_spelling_and_order_make_the_same_matrix(spelling, base, order):
    w = normal_draws((3, 2, 11))
    table = pd.DataFrame({spelling.format(i + base, j + base): w[:, i, j] for i, j in order})
    np.testing.assert_array_equal(read_draws(table).find("w")[0], w)


def test_entries_are_found_by_the_parameters_names():
    table = PLAIN.rename(columns={"a": "w.1", "b": "w.2"})[["w.2", "w.1"]].assign(other=1.5)
    assert_close(bridge(table, target, names=["w[0]", "w[1]"]), 0, 0.03)
    assert ms.thin(table, 5, var_names=["w"]).names == ("w[0]", "w[1]")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            through_csv(PLAIN.assign(b=[*ROWS[:7, 1], "oops", *ROWS[8:, 1]])),
            "'b' has 'oops' at row 7",
        ),
        (through_csv(PLAIN, decimal=","), "decimal"),
        (through_csv(PLAIN, sep=";"), "`sep`"),
        (through_csv(PLAIN, sep=";", decimal=","), "`sep`"),
        (PLAIN[["a", "a"]], "two columns"),
        ([PLAIN, PLAIN[["a"]]], r"chain 0 has the columns \['b'\]"),
        ([PLAIN, ROWS], "a whole table for each chain"),
        (PLAIN.to_dict("records"), "list of rows"),
        ([ROWS, ROWS[1:, :1]], "differ in the shape"),
    ],
)
def test_a_misread_table_is_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ms.thin(table, 5)


@pytest.mark.parametrize("names", [{"b": 1, "a": 0, "c": 2}, {"b": 1, "a": [0, 2]}])
def test_emcee_s_columns_keep_their_order(names):
    sampler = emcee.EnsembleSampler(8, 3, lambda p: 0.0, parameter_names=names)
    sampler.run_mcmc(normal_draws((8, 3)), 3)
    draws = read_draws(sampler)
    np.testing.assert_array_equal(draws.flatten(), sampler.get_chain().swapaxes(0, 1))
    np.testing.assert_array_equal(draws.find("a"), draws.flatten()[..., names["a"]])


def test_arrays_with_no_chain_axis_are_one_chain():
    draws = read_draws({"mu": ROWS[:, 0], "w": ROWS})
    np.testing.assert_array_equal(draws.flatten()[0], ROWS[:, [0, 0, 1]])
