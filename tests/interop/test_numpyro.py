import pickle

import numpy as np
import pytest
from scipy import special, stats

import medsample as ms

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
dist, jnp = numpyro.distributions, jax.numpy

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
QUIET = {"random_seed": 0, "progressbar": False}


def problem_of(model):
    from medsample._api.targets import resolve_problem
    from medsample._execution.settings import Execution

    return resolve_problem(ms.from_numpyro(model), Execution())


def counts_and_rate(counts, events):
    share = numpyro.sample("share", dist.Dirichlet(np.ones(3)))
    numpyro.sample("counts", dist.Multinomial(int(counts.sum()), share), obs=counts)
    with numpyro.plate("site", 2):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        numpyro.sample("events", dist.Poisson(rate), obs=events)
    numpyro.deterministic("total", rate.sum())


def test_sample_and_bridge_agree_with_a_closed_form():
    events = np.array([1, 4])
    target = ms.from_numpyro(counts_and_rate, np.array([4, 6, 8]), events=events)
    exact = -np.log(special.comb(20, 2)) - (events + 1).sum() * np.log(2)
    result = ms.sample(target, **QUIET)
    posterior = result["posterior"]
    assert posterior["rate"].dims == ("chain", "draw", "site")
    np.testing.assert_allclose(posterior["total"], posterior["rate"].sum("site"))
    np.testing.assert_allclose(posterior["rate"].mean(("chain", "draw")), [1, 2.5], atol=0.05)
    assert result["observed_data"]["events"].values.tolist() == [1, 4]
    assert ms.evidence(result).log_z == pytest.approx(exact, abs=0.02)
    rng = np.random.default_rng(0)
    draws = {
        "share": rng.dirichlet([5, 7, 9], (2, 1000)),
        "rate": rng.gamma(events + 1, 0.5, (2, 1000, 2)),
    }
    assert ms.bridge_sampling(draws, target, **QUIET).log_z == pytest.approx(exact, abs=0.02)


def test_the_search_starts_from_the_prior_and_integers_are_summed_over():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 30))
        k = numpyro.sample("k", dist.Binomial(3, 0.4))
        numpyro.factor("modes", jnp.logaddexp(-((x - 40) ** 2) / 2, -((x - k) ** 2) / 2))

    assert problem_of(model).parameters.high.tolist() == [np.inf, 3.5]
    result = ms.sample(ms.from_numpyro(model), **QUIET)
    far, *near = np.sqrt(2 * np.pi) * stats.norm.pdf([40, 0, 1, 2, 3], scale=901**0.5)
    total = far + stats.binom.pmf(range(4), 3, 0.4) @ near
    assert float((result["posterior"]["x"] > 20).mean()) == pytest.approx(far / total, abs=0.03)
    assert result["posterior"]["k"].dtype.kind == "i"
    assert ms.evidence(result).log_z == pytest.approx(np.log(total), abs=0.03)


def trusted():
    normal = dist.Normal(np.array([0.5, 1.0]), 0.7)
    return [
        *(dist.Beta(2.5, 1.5), dist.Cauchy(1, 0.6), dist.Exponential(2.5), dist.Gamma(2.5, 1.7)),
        *(dist.HalfCauchy(0.6), dist.HalfNormal(1.7), dist.InverseGamma(2.5, 1.7)),
        *(dist.Laplace(1, 0.6), dist.LogNormal(0.3, 0.6), dist.LogUniform(0.5, 9.0)),
        *(dist.Logistic(1, 0.6), dist.Pareto(0.4, 2.5), dist.StudentT(3, 1, 0.6)),
        *(dist.Uniform(-1, 3), dist.VonMises(3, 1.5), dist.Weibull(1.7, 2.5)),
        *(
            dist.TruncatedNormal(1, 2, **e)
            for e in ({"low": 0}, {"high": 2}, {"low": 0, "high": 2})
        ),
        dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), normal),
        dist.TransformedDistribution(normal, dist.transforms.OrderedTransform()),
        dist.Normal(1, 0.6).expand([2]).to_event(),
        *(dist.Dirichlet(np.array([2, 3, 1.5])), dist.GaussianRandomWalk(0.6, 2)),
        *(dist.LKJCholesky(3, 2.0), dist.ZeroSumNormal(1.7, (3,))),
        dist.MultivariateNormal(np.ones(2), np.array([[1.5, 0.4], [0.4, 0.7]])),
        *(dist.Bernoulli(0.3), dist.Binomial(7, 0.3), dist.DiscreteUniform(0, 5), dist.Poisson(3)),
    ]


def test_every_trusted_density_integrates_to_one():
    from medsample._interop.numpyro.prior import NORMALISED, parts_of

    distributions = trusted()
    assert NORMALISED - {type(p).__name__ for d in distributions for p in parts_of(d)} == set()
    terms, cube = [], stats.qmc.Sobol(3, rng=0).random(2**14)
    proposal = stats.t(2, scale=1.5)
    for d in distributions:
        if d.support.is_discrete:
            k = np.arange(30)[np.asarray(d.support(np.arange(30)))]
            terms.append(lambda d=d, k=k: jnp.exp(d.log_prob(k)).sum())
            continue
        to = dist.biject_to(d.support)
        u = proposal.ppf(cube[:, : int(np.prod(shape := to.inverse_shape(d.shape())))])

        def mass(d=d, to=to, u=u.reshape(-1, *shape), log_q=proposal.logpdf(u).sum(axis=1)):  # noqa: B008
            log_p = d.log_prob(to(u)) + to.log_abs_det_jacobian(u, to(u))
            return jnp.nan_to_num(jnp.exp(log_p - log_q), posinf=0).mean()

        terms.append(mass)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(lambda: [term() for term in terms])(), 1, atol=0.01)


class Bell(dist.Normal):
    def log_prob(self, value):
        return -(value**2) / 2


def test_other_priors_are_measured_or_doubted():
    measured = problem_of(lambda: numpyro.sample("x", Bell()))
    assert measured.log_prior_mass == pytest.approx(np.log(2 * np.pi) / 2, abs=0.01)
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    assert "improper" in problem_of(lambda: numpyro.sample("x", flat)).evidence_doubt
    masked = problem_of(lambda: numpyro.sample("x", dist.Normal().mask(False)))
    assert "unknown" in masked.evidence_doubt


def subsampled():
    with numpyro.plate("rows", 9, subsample_size=3):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=np.ones(3))


def scale():
    numpyro.sample("s", dist.HalfNormal())


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (subsampled, {}, "subsample_size"),
        (lambda: None, {}, "no latent site"),
        (scale, {"bounds": [(0, 1)]}, "`bounds`"),
        (scale, {"args": (1,)}, "from_numpyro"),
        (scale, {"x0": {"s": -1}}, "`x0`"),
        (scale, {"x0": {"t": 1}}, "`x0`"),
    ],
)
def test_bad_input(model, keywords, message):
    with pytest.raises(ValueError, match=message):
        ms.sample(ms.from_numpyro(model), **keywords)


def test_a_design_of_a_model_survives_pickling():
    design = pickle.loads(pickle.dumps(ms.med(ms.from_numpyro(scale), 20, progressbar=False)))
    mean = float(design.to_arviz()["posterior"]["s"].mean())
    assert mean == pytest.approx(np.sqrt(2 / np.pi), abs=0.1)


def test_a_jitted_function_is_compiled_for_few_sizes():
    sizes = []

    @jax.jit
    def log_density(x):
        sizes.append(len(x))
        return -(x**2).sum(axis=1) / 2, {"first": x[:, 0]}

    result = ms.sample(log_density, bounds=[(-9, 9)] * 2, vectorized=True, **QUIET)
    assert len(sizes) <= 4
    np.testing.assert_allclose(result["blobs"]["first"], result["posterior"]["x"][..., 0], 1e-6)
    assert ms.evidence(result).log_z == pytest.approx(np.log(2 * np.pi), abs=0.02)
