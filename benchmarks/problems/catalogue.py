"""Every problem's name, and the sets that the benchmarks run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.problems import (
    curved,
    dynamics,
    events,
    hierarchical,
    lines,
    mixtures,
    periodic,
    regression,
    scattered,
    shapes,
    time_series,
)
from benchmarks.problems.cache import cached
from benchmarks.problems.shapes import independent, restricted

# The galaxy values are good to 0.01: importance sampling from label-symmetrised Gibbs output.
_STANDARD = {
    "banana": curved.banana,
    "three_normals": mixtures.three_normals,
    "twenty_modes": mixtures.twenty_modes,
    **{f"normal{p}": partial(mixtures.normal, p) for p in (5, 10, 30)},
    "funnel10": curved.funnel,
    "unequal_modes": partial(mixtures.two_modes, 0.5),
    "hidden_mode": partial(mixtures.two_modes, 0.25),
    "galaxy_2E": partial(mixtures.galaxy, 2, True, -239.762),
    "galaxy_3E": partial(mixtures.galaxy, 3, True, -226.813),
    "galaxy_3UE": partial(mixtures.galaxy, 3, False, -226.789),
    "galaxy_4UE": partial(mixtures.galaxy, 4, False, -226.620),
    "galaxy_5UE": partial(mixtures.galaxy, 5, False, -226.862),
}

_DESIGN_SHAPES = {
    "skewed4": lambda: independent(
        [stats.gamma(2), stats.lognorm(0.6), stats.beta(2, 8), stats.gumbel_r()]
    ),
    "at_bounds3": lambda: independent(
        [stats.expon(scale=0.02), stats.beta(0.5, 0.5), stats.uniform()]
    ),
    "laplace5": lambda: independent([stats.laplace()] * 5, bounds=[(-30, 30)] * 5),
    "student2": partial(shapes.centred_student, 2, 3),
    "student8": partial(shapes.centred_student, 8, 5),
    "wild_scales3": lambda: independent(
        [stats.norm(1e9, 1e6), stats.gamma(5, scale=1e-9), stats.logistic(3, 0.1)],
        x0=[1.1e9, 1e-8, 1],
    ),
    "thin_ring": curved.thin_ring,
    "twisted6": partial(curved.twisted, 6),
    "regression2": partial(regression.linear_regression, 50, 1),
    "regression10": partial(regression.linear_regression, 100, 9),
    "regression5": partial(regression.linear_regression, 30, 4),
    "two_modes5": partial(mixtures.opposite_modes, 5, 3, 0.7),
    "far_modes3": partial(mixtures.opposite_modes, 3, 5, 0.03),
    "disc": lambda: restricted(
        independent([stats.uniform(-3, 6)] * 2), lambda x: np.square(x).sum(axis=1) < 1
    ),
    "ordered4": lambda: restricted(
        independent([stats.norm()] * 4, bounds=[(-6, 6)] * 4),
        lambda x: (x[:, 0] < x[:, 1]) & (x[:, 1] < x[:, 2]),
    ),
}

_SURROGATE_SHAPES = {
    "student3": partial(shapes.student, 3),
    **{f"skewed{p}": partial(shapes.skewed, p) for p in (2, 5)},
    **{f"two_students{p}": partial(mixtures.two_students, p) for p in (2, 4)},
    "ring": curved.ring,
    "rates": events.rates,
    "proportions": events.proportions,
    "needle4": shapes.needle,
    "cut_normal": shapes.cut_normal,
}


def _seeded(seed, *makers):
    """The seed fixes each maker's data and its exact draws."""
    return {maker.__name__: partial(cached, maker, seed) for maker in makers}


_HELD_OUT = _seeded(
    2026, periodic.pulsar_photons, time_series.broken_stick, dynamics.predator_prey,
    regression.union_membership, hierarchical.latent_classes, hierarchical.one_factor,
    hierarchical.random_slopes, lines.single_transit, events.cure_fraction, events.site_occupancy,
    time_series.local_trend, regression.errors_in_variables, periodic.thin_film,
)  # fmt: skip
_APPLIED = _HELD_OUT | _seeded(
    2025, periodic.eccentric_orbit, time_series.two_steps, dynamics.oral_dose,
    regression.collinear_probit, regression.gaussian_process, hierarchical.hospital_rates,
    lines.spectral_lines, curved.ranged_source, events.annual_maxima, events.capture_recapture,
    regression.outlier_regression, time_series.cancelling_arma, regression.dose_response,
) | _seeded(
    2024, periodic.orbit, time_series.change_point, dynamics.epidemic,
    regression.collinear_logistic, hierarchical.centred_schools, dynamics.two_decays,
    regression.raw_regression, shapes.cauchy, curved.shells, mixtures.egg_box, curved.rosenbrock,
    mixtures.spike_and_slab, shapes.simplex,
)  # fmt: skip


class Catalogue(Mapping):
    """Problems by name, each made when it is first asked for."""

    def __init__(self, makers):
        self._makers, self._made = makers, {}

    def __getitem__(self, name):
        if name not in self._made:
            self._made[name] = replace(self._makers[name](), name=name)
        return self._made[name]

    def __contains__(self, name):  # Mapping's own would make the problem
        return name in self._makers

    def __iter__(self):
        return iter(self._makers)

    def __len__(self):
        return len(self._makers)


# Unpacking into dict() refuses a name that is used twice.
PROBLEMS = Catalogue(dict(**_STANDARD, **_APPLIED, **_DESIGN_SHAPES, **_SURROGATE_SHAPES))

STANDARD = tuple(_STANDARD)  # the field's test densities, on which the peers are run
APPLIED = tuple(_APPLIED)  # posteriors written as users write them
# Those of APPLIED that were held out from the sampler's design. They test it only for as long as
# nothing is tuned on them.
HELD_OUT = tuple(_HELD_OUT)
DESIGN_SHAPES = tuple(_DESIGN_SHAPES)  # kinds that trip a design; most have no log Z
SURROGATE_SHAPES = tuple(_SURROGATE_SHAPES)  # kinds that trip a surrogate

FAMILIES = {
    maker.__name__: maker
    for maker in (periodic.any_orbit, lines.any_line, time_series.any_steps, *scattered.FAMILIES)
}


def family(name, seed):
    """The member of the named family that `seed` draws.

    The size of the data, the strength of the signal and the parameterisation are all drawn, so a
    family holds clear, doubtful and empty data alike.
    """
    return replace(cached(FAMILIES[name], [2026, int(seed)]), name=f"{name}-{seed}")
