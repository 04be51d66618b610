"""The Hamiltonian route: its time beside nutpie's, its modes, its calibration and its growth.

python -m benchmarks.gradients.marks [speed] [modes] [calibration] [growth] [--quick]
"""

import argparse
import importlib.util
import resource
import time
import warnings

import numpy as np
from scipy import stats

import medsample as ms
from benchmarks.gradients import problems
from benchmarks.sampler.tools import print_header, print_row
from medsample._evidence.diagnostics import bulk_ess

WANTED_ESS = 4000


def run(target, seed, **keywords):
    """The result and its CPU time."""
    if isinstance(target, problems.SkewedModes):
        keywords |= {"gradient": target.gradient, "x0": target.x0, "vectorized": True}
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ms.MedsampleWarning):
        result = ms.sample(target, random_seed=seed, progressbar=False, **keywords)
    return result, time.process_time() - start


def columns(result, model):
    arrays = [result["posterior"][rv.name].values for rv in model.free_RVs]
    return np.moveaxis(np.dstack([a.reshape(*a.shape[:2], -1) for a in arrays]), 2, 0)


def compare_speed(name, make):
    """Print a row. Each sampler compiles the model itself."""
    model = make()
    result, seconds = run(model, 0)
    ours = columns(result, model)
    ess = min(map(bulk_ess, ours))
    cells = [name, len(ours), f"{seconds:.1f}", f"{ess:.0f}"]
    if ess < WANTED_ESS:
        draws = int(1.1 * 2500 * WANTED_ESS / ess)
        result, seconds = run(make(), 0, draws=draws)
        seconds *= max(WANTED_ESS / min(map(bulk_ess, columns(result, model))), 1)
    cells.append(f"{seconds:.1f}")
    if importlib.util.find_spec("nutpie") is None:
        return print_row(*cells, "-", "-", "-")
    import nutpie

    start = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    middle = time.process_time()
    theirs = nutpie.sample(compiled, draws=4000, chains=4, cores=1, seed=0, progress_bar=False)
    sampling, theirs = time.process_time() - middle, columns(theirs, model)
    sampling *= WANTED_ESS / min(map(bulk_ess, theirs))
    gap = max(
        stats.ks_2samp(a.ravel(), b.ravel(), method="asymp")[0]
        for a, b in zip(ours, theirs, strict=True)
    )
    return print_row(*cells, f"{middle - start + sampling:.1f}", f"{sampling:.1f}", f"{gap:.3f}")


def speed(quick):
    print_header(
        "Model",
        "Parameters",
        "Default run, s",
        "Its ESS",
        "medsample, s",
        "nutpie, s",
        "Of which sampling",
        "Gap",
    )
    makers = problems.growth_curves, problems.varying_intercepts, problems.item_response
    for make in makers[: 1 if quick else None]:
        compare_speed(make.__name__, make)


def modes(quick):
    print_header("Target", "Seed", "Weight's error", "log Z's error", "Its se", "Reliable", "s")
    cases = {f"two_populations({n})": problems.two_populations(n) for n in (100, 500)[: 2 - quick]}
    for name, width in (("skewed", 1.0), ("mirrored", -1.0))[: 2 - quick]:
        cases[name] = problems.SkewedModes(200, (0.5, width)), 0.0, 0.7
    for name, (target, log_z, share) in cases.items():
        for seed in range(1 if quick else 2):
            result, seconds = run(target, seed)
            posterior, found = result["posterior"], ms.evidence(result)
            sign = posterior["mu"] if "mu" in posterior else posterior["x"].values.mean(axis=2)
            errors = f"{float((sign > 0).mean()) - share:+.3f}", f"{found.log_z - log_z:+.3f}"
            print_row(name, seed, *errors, f"{found.se:.3f}", found.reliable, f"{seconds:.1f}")


def calibration(quick):
    """Simulation-based calibration: the rank of a prior draw among its posterior's is uniform."""
    rng, ranks = np.random.default_rng(0), []
    for seed in range(3 if quick else 60):
        target, truth = problems.RandomEffects.simulate(100, rng)
        keywords = {"gradient": target.gradient, "x0": np.zeros(102), "vectorized": True}
        x = run(target, seed, draws=100, **keywords)[0]["posterior"]["x"].values.reshape(-1, 102)
        ranks.append([*(x < truth).mean(axis=0)[:3], (target(x) < target(truth[None])).mean()])
    print_header("Runs", "p for mu", "log tau", "an effect", "the log-density")
    print_row(len(ranks), *(f"{stats.kstest(r, 'uniform')[1]:.2f}" for r in np.transpose(ranks)))


def growth(quick):
    print_header("Parameters", "s", "Evaluations", "log Z's se", "Reliable", "Peak memory, GB")
    for size in (100,) if quick else (100, 1000):
        result, seconds = run(problems.varying_intercepts(size - 4), 0)
        found, n_evals = ms.evidence(result), result["posterior"].attrs["n_evals"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes, on Linux
        print_row(size, f"{seconds:.1f}", n_evals, f"{found.se:.3f}", found.reliable, f"{peak:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, speed, modes, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {list(parts)}; by default all")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.quick)
