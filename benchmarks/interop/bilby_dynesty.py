"""Through bilby, beside its default dynesty, on a sinusoid of unknown frequency.

python -m benchmarks.interop.bilby_dynesty [--quick]

It needs the `bilby` extra, and dynesty 3.0.0: bilby 2.8 cannot import 3.2. `--quick` leaves
dynesty out.
"""

import argparse
import tempfile
import time

import bilby
import numpy as np
from scipy import special

TIMES = np.sort(np.random.default_rng(0).uniform(0, 10, 40))
HIGHEST = {"amplitude": 3.0, "frequency": 2.0, "phase": 2 * np.pi}


def sinusoid(t, amplitude, frequency, phase):
    return amplitude * np.sin(2 * np.pi * frequency * t + phase)


DATA = sinusoid(TIMES, 1.2, 0.7, 1.0) + np.random.default_rng(1).normal(0, 1, len(TIMES))


def exact_log_z():
    """A midpoint rule in frequency and phase, with the amplitude's integral in closed form."""
    frequency = (np.arange(2000) + 0.5) / 2000 * HIGHEST["frequency"]
    phase = (np.arange(100) + 0.5) / 100 * HIGHEST["phase"]
    wave = sinusoid(TIMES, 1, frequency[:, None, None], phase[:, None])
    power, top = np.square(wave).sum(axis=-1), HIGHEST["amplitude"]
    best, root = wave @ DATA / power, np.sqrt(power)
    inside = special.ndtr((top - best) * root) - special.ndtr(-best * root)
    ratio = np.exp(power * best**2 / 2) * np.sqrt(2 * np.pi) / root * inside / top
    return np.log(ratio.mean()) - (DATA @ DATA + len(DATA) * np.log(2 * np.pi)) / 2


class Counted(bilby.likelihood.GaussianLikelihood):
    count = 0

    def log_likelihood(self, parameters=None):
        self.count += 1
        return super().log_likelihood(parameters)


def run(name, sampler):
    priors = {name: bilby.prior.Uniform(0, high) for name, high in HIGHEST.items()}
    priors["phase"].boundary = "periodic"
    likelihood, started = Counted(TIMES, DATA, sinusoid, sigma=1.0), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        result = bilby.run_sampler(likelihood, priors, sampler=sampler, outdir=folder, seed=1)
    seconds, frequency = time.process_time() - started, result.posterior["frequency"]
    return (
        f"| {name} | {result.log_evidence:.3f} ± {result.log_evidence_err:.3f} | "
        f"{frequency.mean():.4f} ± {frequency.std():.4f} | {likelihood.count:,} | {seconds:.1f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    is_quick = parser.parse_args().quick
    rows = [run("medsample, with its imports", "medsample")]
    if not is_quick:
        rows += [run("medsample, again", "medsample"), run("dynesty", "dynesty")]
    print("\n| sampler | log Z | frequency | evaluations | CPU (s) |\n|---|--:|--:|--:|--:|")
    print(f"| quadrature | {exact_log_z():.3f} | | | |", *rows, sep="\n")
