"""A model's own gradient."""

from dataclasses import replace

import numpy as np
import pytest

import medsample as ms
from benchmarks.gradients.problems import two_populations
from medsample._api.targets import resolve_problem
from medsample._execution.evaluator import Evaluator
from medsample._execution.returns import Detailed
from medsample._execution.settings import Execution
from medsample._interop.sampling import _open
from medsample._routes.choose import ROUTES
from medsample._routes.hamiltonian.hosted import freeze_kernel
from medsample._routes.route import Facts, Wanted
from medsample._target.parameters import describe_parameters

pm = pytest.importorskip("pymc")


def opened(problem, method="auto"):
    """The route and the evaluator of a model that is meant for the Hamiltonian route."""
    facts, wanted = (
        Facts(len(problem.parameters), "model", None),
        Wanted(100, 4, ms.SampleOptions()),
    )
    return _open(problem, ROUTES["hamiltonian"], facts, wanted, method, None)


def route_of(problem):
    route, evaluator = opened(problem)
    with evaluator:
        return route.name


def assert_gradient_is_right(target):
    problem = resolve_problem(target, Execution())
    size = len(problem.parameters)
    x = np.random.default_rng(0).normal(size=(5, size))
    with opened(problem, "hamiltonian")[1] as evaluator:
        values, gradients = evaluator.with_gradient(x)
    np.testing.assert_allclose(values, problem.function(x))
    for point, gradient in zip(x, gradients, strict=True):
        above, below = (problem.function(point + h * np.eye(size)) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(gradient, (above - below) / 2e-6, atol=1e-5)


def test_two_modes_of_a_hierarchical_model():
    model, log_z, share = two_populations(100)
    result = ms.sample(model, draws=1000, random_seed=0, progressbar=False)
    found = ms.evidence(result)
    assert result["posterior"].attrs["route"] == "hamiltonian"
    assert abs(found.log_z - log_z) < 4 * found.se < 0.1
    assert float((result["posterior"]["mu"] > 0).mean()) == pytest.approx(share, abs=0.03)


def test_the_step_jumps_between_them_too():
    model, _, share = two_populations(60)
    with model:
        step = ms.ISEP(compile_kwargs={"mode": "FAST_COMPILE"})
        result = pm.sample(
            150, tune=5, step=step, chains=2, cores=1, random_seed=0, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
    assert float((result["posterior"]["mu"] > 0).mean()) == pytest.approx(share, abs=0.08)
    assert not result["sample_stats"]["diverging"].values.any()
    assert float(result["sample_stats"]["isep_local_accepted"].mean()) > 0.6


def test_the_gradient_of_a_logistic_model_with_groups():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=3)
        pm.Bernoulli("y", logit_p=effects[np.array([0, -1, 2, 2, 1])], observed=[1, 0, 0, 1, 1])
    assert_gradient_is_right(model)


def test_the_gradient_of_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        numpyro.sample("y", dist.Normal(1, numpyro.sample("s", dist.HalfNormal(1))), obs=0.3)

    assert_gradient_is_right(ms.from_numpyro(model))


def test_a_journal_begun_without_gradients_goes_on_without(tmp_path):
    with pm.Model() as model:
        pm.Normal("x", shape=60)
    problem = resolve_problem(model, Execution(checkpoint=tmp_path / "run.sqlite"))
    with problem.open() as evaluator:
        evaluator(np.eye(60))
    assert route_of(problem) == "exact"
    with pytest.raises(ValueError, match="written without gradients"):
        opened(problem, "hamiltonian")


def test_an_op_whose_gradient_raises_keeps_its_value():
    from pytensor.graph import Apply, Op

    class Slope(Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, outputs):
            if inputs[0] > 1:
                raise ArithmeticError("no sensitivities")
            outputs[0][0] = np.ones(())

    class Solve(Slope):
        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0].copy()

        def pullback(self, inputs, outputs, gradients):
            return [gradients[0] * Slope()(inputs[0])]

        L_op = pullback  # its name before PyTensor 3

    with pm.Model() as model:
        pm.Normal("y", Solve()(pm.Normal("x")), observed=1.0)
    problem = resolve_problem(model, Execution(catch=ArithmeticError))
    x = np.array([[0.0], [2.0], [0.5]])
    with opened(problem, "hamiltonian")[1] as evaluator:
        values, gradients = evaluator.with_gradient(x)
    np.testing.assert_allclose(values, problem.function(x))
    np.testing.assert_allclose(gradients[:, 0], [1, np.nan, 0])
    assert "gradient for x raised an exception (Arith" in evaluator.lost_gradients.message()


def test_the_step_does_without_a_lost_derivative():
    from medsample._interop.pymc.gradient_chain import GradientChain

    def function(x):  # a normal of correlation 0.9
        gradient = -np.array([[1, -0.9], [-0.9, 1]]) @ x / 0.19
        return gradient @ x / 2, gradient * [np.nan, 1]

    def rows(x):
        return Detailed(*map(np.array, zip(*map(function, x), strict=True)))

    execution = Execution(vectorized=True, random_seed=0, progressbar=False)
    with (
        Evaluator(rows, describe_parameters(x0={"a": 0, "b": 0}), execution) as evaluator,
        pytest.warns(ms.MedsampleWarning, match="gradient for a was NaN"),
    ):
        frozen = freeze_kernel(evaluator, ms.SampleOptions(effort=0.1))
    measuring = replace(frozen.adapted, kernel=replace(frozen.adapted.kernel, misfit=np.inf))
    chain = GradientChain(function, replace(frozen, adapted=measuring), np.random.default_rng(0))
    x = [np.zeros(2)]
    for _ in range(600):
        x.append(chain.advance(x[-1], False).x)
    assert np.std(x, axis=0) == pytest.approx(1, abs=0.2)
