"""A simulator that runs elsewhere gives the result that it would here."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linear_model import DESIGN, PRIOR, WHITE, Counted, T, Y, assert_exact, calibrate, exact, line
from scipy import stats

import medsample as ms
from medsample._api.stored_call import decode, encode
from medsample._execution.outputs import flatten
from medsample._execution.told_points import check_spacing
from medsample._interop.calibration.data import Observed
from medsample._interop.calibration.imported import read_runs
from medsample._target.parameters import describe_parameters

USUAL = {"prior": PRIOR, "max_evals": 40, "draws": 500, "random_seed": 0}
TIMES = pd.Index(np.arange(1, 9) / 2, name="time")
SERIES = pd.Series(Y, TIMES)
HALVES = {"blood": Y[:4], "-urine": SERIES[4:]}
POINTS = np.random.default_rng(0).normal(0, 3, (6, 2))
OUTPUTS = POINTS @ DESIGN.T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.sqlite"


def start(path, observed=Y, noise=0.2, **keywords):
    model = ms.Calibration(None, observed=observed, noise=noise)
    return ms.AskTell(path, ms.sample, model, **USUAL | keywords)


def finish(path, run=None):
    while len(points := (run or ms.AskTell(path)).ask()):
        ms.AskTell(path).tell(points, [line(x) for x in points])
    return (run or ms.AskTell(path)).result()


def halves(x):
    return {"blood": line(x)[:4], "-urine": line(x)[4:]}


def filled(run):
    table = run.ask_table()
    table.iloc[:, 2:] = [flatten(halves(x))[0] for x in run.ask()]
    return table


def test_the_path_alone_gives_the_result_of_calling_the_simulator(path):
    simulate, prior = Counted(line), {"sigma": stats.loguniform(0.01, 10), **PRIOR}
    model = ms.Calibration(simulate, observed=pd.Series(Y, T), noise="sigma")
    keywords = {"prior": prior, "max_evals": 20, "draws": 100}
    assert ms.AskTell(path, ms.sample, model, **USUAL | keywords).ask().shape[1] == 2
    told = ms.predict(finish(path))
    assert not simulate.calls
    called = ms.predict(calibrate(model, **keywords))
    assert ms.evidence(told) == ms.evidence(called)
    for group, name in [("posterior", "sigma"), ("posterior_predictive", "y")]:
        xr.testing.assert_equal(told[group][name], called[group][name])


def test_new_data_noise_and_prior_reuse_every_told_run(path):
    finish(path, start(path))
    prior = dict.fromkeys(PRIOR, stats.truncnorm(-9, 9, scale=2))
    start(path, Y + 0.1, 0.3, prior=prior)
    assert_exact(finish(path), *exact(0.09 * np.eye(8), Y + 0.1, prior_sd=2))
    assert len(ms.read_journal(path)) <= 40
    with pytest.raises(ValueError, match="names and their order"):
        start(path, prior=dict(reversed(PRIOR.items())))
    with pytest.raises(ValueError, match=r"do not fit the data.*\(7,\)"):
        start(path, Y[1:])
    with pytest.raises(ValueError, match="holds the outputs"):
        ms.AskTell(path, ms.sample, **USUAL)


def test_a_design_by_sheet_and_the_sheet_as_runs(path, tmp_path):
    model, file = ms.Calibration(halves, observed=HALVES, noise=0.2), tmp_path / "sheet.csv"
    keywords, sheets = {"prior": PRIOR, "max_evals": 28, "random_seed": 0}, []
    run = ms.AskTell(path, ms.med, model, 4, **keywords)
    assert list(run.ask_table())[:3] == ["level", "slope", "'-urine[2.5]"]
    while len(run.ask()):
        sheets.append(filled(run))
        sheets[-1].iloc[::-1, ::-1].to_csv(file, sep=";", decimal=",")
        ms.AskTell(path).tell_table(file)
    assert np.array_equal(run.result().points, ms.med(model, 4, **keywords).points)
    pd.concat(sheets).to_csv(file)
    assert_exact(calibrate(model, runs=pd.read_csv(file), max_evals=20), *exact(WHITE))


@pytest.mark.parametrize(
    "shape",
    [
        lambda y: y,
        lambda y: y.tolist(),
        lambda y: pd.DataFrame(y),
        lambda y: pd.DataFrame(y, columns=TIMES).iloc[:, ::-1],
        lambda y: [pd.Series(row, TIMES)[::-1] for row in y],
        lambda y: xr.DataArray(y, {"time": TIMES}, ("run", "time"))[:, ::-1],
        lambda y: {"y": y},
    ],
)
def test_outputs_in_any_form_are_stored_in_that_of_the_first(path, shape):
    points = (run := start(path, SERIES)).ask()
    run.tell(points[0], None)
    run.tell(points[1], line(points[1]))
    run.tell(points[2:], shape(points[2:] @ DESIGN.T))
    journal = ms.read_journal(path)
    assert np.isnan(journal.values[0]) and not journal.values[1:].any()
    assert np.allclose(journal.outputs["y"][1:], points[1:] @ DESIGN.T)


def test_wrong_outputs_store_nothing_and_told_ones_can_be_corrected(path):
    points = (run := start(path)).ask()[:3]
    y = points @ DESIGN.T
    for wrong in (y[:, 1:], y.T, y[1:], y[:, 0], [y[0], y[1], y[2, 1:]], {"a": y, "b": y}, "y"):
        with pytest.raises(ValueError, match="nothing was stored"):
            run.tell(points, wrong)
    assert not len(ms.read_journal(path))
    run.tell(points, y + 1)
    with pytest.warns(ms.MedsampleWarning, match="3 points.*already been told"):
        run.tell(points, y)
    run.tell(ids=[1, 2, 3], values=y, replace=True)
    assert np.array_equal(ms.read_journal(path).outputs["y"], y)


def test_points_may_be_rounded_only_as_far_as_the_slopes_between_runs_allow():
    numbered = np.array([[0.0, 0.0], [1.0, 1.0], [1.0001, 1.0]])
    domain, shifts = describe_parameters(bounds=[(0, 2)] * 2), np.full((1, 2), 1e-5)
    check_spacing(shifts, numbered[:1], numbered, domain)
    with pytest.raises(ValueError, match="too much beside the nearest run"):
        check_spacing(shifts, numbered[1:2], numbered, domain)


def test_one_parameter_one_output_and_too_few_runs(path):
    run = start(path, 1.0, prior=[(0, 3)], max_evals=2)
    while len(points := run.ask()):
        run.tell(points[0, 0], points[0, 0])
    with pytest.warns(ms.MedsampleWarning, match="max_evals"):
        assert not ms.evidence(run.result()).reliable


def test_a_sheet_has_whole_failed_or_open_rows(path, tmp_path):
    table, file = filled(run := start(path, HALVES)).astype(object), tmp_path / "sheet.csv"
    table.iloc[1, 2:], table.iloc[2, 2:] = None, ["failed"] + [None] * 7
    half = table.copy()
    half.iloc[3, -1] = None
    for wrong, words in [
        (half, r"line 5 .* none for 'blood\[3\]'"),
        (table.drop(columns="blood[1]"), r"line 1 has no column called 'blood\[1\]'"),
        (table.iloc[:, [*range(10), 9]], "line 1 has several"),
        (table.set_axis(table.index[::-1]), "line 2 .* sorted together"),
    ]:
        wrong.to_csv(file)
        with pytest.raises(ValueError, match=words):
            run.tell_table(file)
    assert not len(ms.read_journal(path))
    run.tell_table(table)
    assert list(run.ask_table().index) == [2]
    assert np.flatnonzero(np.isnan(ms.read_journal(path).values)).tolist() == [1]


def test_a_likelihood_of_ones_own_needs_the_call_only_for_the_next_batch(path):
    model = ms.Calibration(None, observed=Y, log_likelihood=lambda f, y: -((y - f) ** 2))
    with pytest.raises(TypeError, match=r"no `simulate`.*AskTell"):
        calibrate(model)
    run = ms.AskTell(path, ms.sample, model, **USUAL)
    with pytest.raises(ValueError, match="could not store `log_likelihood`"):
        finish(path)
    assert len(ms.read_journal(path)) and len(run.ask())


@pytest.mark.parametrize(
    ("observed", "noise", "expected"),
    [
        (SERIES, pd.Series(TIMES, TIMES)[::-1], TIMES),
        (pd.DataFrame({"a": Y}, pd.date_range("2024", periods=8)), {"a": "s"}, {"a": ["s"] * 8}),
        (xr.DataArray(Y.reshape(2, 4), {"site": ["a", "b"]}, ("site", "z")), WHITE, WHITE),
        ({"a": 1.0, "b": [np.nan, 2.0]}, 0.5, 0.5),
    ],
)
def test_the_stored_call_keeps_names_labels_and_noise(observed, noise, expected):
    back = decode(encode(ms.Calibration(line, observed=observed, noise=noise)))
    np.testing.assert_equal(flatten(back.observed), flatten(observed))
    np.testing.assert_equal(back.noise, np.array(expected) if expected is TIMES else expected)


def imported(table, observed):
    known = Observed(*flatten(observed), must_fit=True)
    runs, form = read_runs(table, list(PRIOR), ["sigma"], known)
    return runs, runs.outputs[:, known.places(form)]


def table_of(columns, outputs=OUTPUTS):
    return pd.DataFrame(outputs, columns=columns).assign(slope=POINTS[:, 1], level=POINTS[:, 0])


@pytest.mark.parametrize(
    ("observed", "table"),
    [
        (Y, table_of(list("abcdefgh")).reset_index().assign(sigma=1.0)),
        (Y, table_of(list("01234567")).iloc[:, ::-1].set_index(["level", "slope"])),
        (SERIES, table_of(TIMES.astype(str)).iloc[:, ::-1].assign(seconds=3.0, note="ok")),
        (SERIES, table_of([*TIMES, 9.0], OUTPUTS[:, [*range(8), 0]])),
        (pd.Series(Y, list("abcdefgh")), table_of(list("abcdefgh")).iloc[:, ::-1].assign(job=1)),
        (dict(zip("abcdefgh", Y, strict=True)), table_of(list("abcdefgh")).assign(id=range(6))),
        (Y.reshape(2, 4), table_of([f"y[{i}][{j}]" for i, j in np.ndindex(2, 4)]).iloc[:, ::-1]),
        (Y, pd.concat([table_of(range(8), OUTPUTS * np.nan)[:2], *[table_of(range(8))] * 2])),
    ],
)
def test_runs_as_users_tables_have_them(observed, table):
    runs, outputs = imported(table, observed)
    assert np.array_equal(runs.points, POINTS) and np.array_equal(outputs, OUTPUTS)


@pytest.mark.parametrize(
    ("observed", "table", "words"),
    [
        (Y, table_of(list("abcdefgh")).assign(seconds=3.0), "9 columns.*'seconds'"),
        (SERIES, table_of(TIMES + 0.5), r"no column for the labels \['0.5'\]"),
        (HALVES, table_of(range(8)), r"no column for \['-urine\[2.5\]'"),
        (Y, table_of(range(8)).drop(columns="level"), r"no column for \['level'\]"),
        (Y, table_of(list("aacdefgh")), "several columns are called 'a'"),
        (Y, table_of(list("abcdefgh")).assign(c="#DIV/0!"), "row 1 has '#DIV/0!' for 'c'"),
        (Y, table_of(list("abcdefgh")).assign(c="failed"), "every run has failed"),
        (Y, pd.concat([table_of(range(8)), table_of(range(8), OUTPUTS + 1)]), "rows 1 and 7"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(observed, table, words):
    with pytest.raises(ValueError, match=words):
        imported(table, observed)


def test_imported_runs_and_the_simulator_may_order_their_outputs_differently():
    model = ms.Calibration(lambda x: pd.Series(line(x), TIMES)[::-1], observed=SERIES, noise=0.2)
    assert_exact(calibrate(model, runs=(POINTS, OUTPUTS), max_evals=30), *exact(WHITE))
