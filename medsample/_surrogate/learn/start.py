"""How a sequential design starts: the space that it searches, and its first runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from medsample._core.quantiles import centre_and_spread
from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._modes.laplace import scale_axes
from medsample._modes.optimiser import Peaks
from medsample._modes.support import find_support
from medsample._target.density import log_posterior, log_posterior_at
from medsample._target.parameters import Parameters
from medsample._target.space import Space, default_space

_FARTHEST_START = 30.0  # heavy-tailed and vague priors have quantiles that overflow functions
_GUESS_ERROR = 0.3  # the share by which a rough `x0` is taken to be wrong
_SCALE_DRAWS = 512  # give each spread to about 7%, and the quantiles that the search draws from
_SCALE_TRIALS = 4  # each costs two evaluations a parameter, and can correct a scale eightfold
_EVALS_PER_TRIAL = 20  # a parameter, so that the trials take at most a tenth of the budget
_SEARCH_WIDTHS = (2, 10)  # the guessed scale stands if it is between so many measured deviations


@dataclass(frozen=True)
class SearchBox:
    """Where the search starts: the prior, the bounds, or the surroundings of `x0`."""

    space: Space
    given: Array | None = None  # sorted draws of each parameter, if the prior can only be drawn

    @property
    def is_guessed(self) -> bool:
        """Whether nothing states the scales."""
        stated = self.given is not None or self.space.parameters.prior is not None
        return not (stated or self.space.is_interval.all())

    def at_levels(self, levels: Array) -> Array:
        """Map the unit cube to the internal space, one margin at a time."""
        space, prior = self.space, self.space.parameters.prior
        if self.given is not None:
            z = np.take_along_axis(self.given, (levels * len(self.given)).astype(int), axis=0)
        elif prior is not None:
            z = space.to_internal(prior.quantile(levels))
        else:
            z = ndtri(levels)
        limit = _FARTHEST_START / np.maximum(space.log_growth(), 1.0)
        # Squeeze rather than clip, so that points stay distinct.
        return np.where(np.abs(z) > limit, limit * (2 * levels - 1), z)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """`n` evenly spread internal points."""
        return self.at_levels(sobol_levels(rng, n, self.space.dim))


def search_box(parameters: Parameters, rng: np.random.Generator) -> SearchBox:
    """Scale the space by what is known before any evaluation."""
    x0, reference = parameters.x0, parameters.reference
    # The surrogate keeps the space and must pickle, which a model's functions may not.
    plain = replace(parameters, reference=None, wording=replace(parameters.wording, variables=None))
    space = default_space(plain, None if x0 is None else x0[0])
    if reference is not None:
        draws = reference.draw(rng, _SCALE_DRAWS)
        space = space.recentred(*centre_and_spread(space.to_internal(draws)))
        return SearchBox(space, np.sort(space.to_internal(draws), axis=0))
    if parameters.prior is None and x0 is not None:
        inside = (x0 > parameters.low) & (x0 < parameters.high)
        z = np.where(inside[:, space.free], space.to_internal(x0), 0.0)
        size = np.where(space.is_half_line, 0.0, np.abs(x0[:, space.free]).max(axis=0))
        unit = np.maximum(np.where(size > 0, _GUESS_ERROR * size, 1.0), z.std(axis=0))
        space = space.recentred(z.mean(axis=0), unit)
    return SearchBox(space)


def _measured(box: SearchBox, evaluator: Evaluator) -> SearchBox:
    """The box with its guessed scales corrected by the target's curvature along each axis."""
    space, origin = box.space, np.zeros((1, box.space.dim))
    log_density = partial(log_posterior, evaluator, space)
    trials = int(min(_SCALE_TRIALS, evaluator.remaining // (_EVALS_PER_TRIAL * space.dim)))
    if not trials or (value := log_density(origin))[0] == -np.inf:
        return box
    with np.errstate(all="ignore"):
        steps = scale_axes(log_density, Peaks.at(origin, value, np.eye(space.dim)), trials)[0]
    sd = 2 * np.abs(steps[0].diagonal())
    unit = np.where(space.is_half_line, 1.0, np.clip(1.0, *np.outer(_SEARCH_WIDTHS, sd)))
    return SearchBox(space.recentred(origin[0], unit))


def initial_design(
    evaluator: Evaluator,
    rng: np.random.Generator,
    size: int,
    levels: Callable[[int, int], Array] | None = None,
    measure: bool = True,
) -> SearchBox:
    """Fill the search with `size` evaluations in all, and with more until one is finite.

    `levels(n, dim)` gives the points in the unit cube. By default they are Sobol's.
    """
    parameters = evaluator.parameters
    box = search_box(parameters, rng)
    missing = size - len(evaluator.remembered()[1])
    evaluator.progress.stage("Looking over the space", size)
    if box.is_guessed and measure:
        box = _measured(box, evaluator)
    if (missing := int(min(missing, evaluator.remaining))) > 0:
        given = _inner_x0(box.space)[: max(1, missing // 2)]
        n, dim = missing - len(given), box.space.dim
        cube = levels(n, dim) if levels and n > 1 else _inward_levels(rng, n, dim)
        log_posterior_at(evaluator, np.vstack([given, box.space.to_user(box.at_levels(cube))]))
    x, _ = find_support(evaluator, box.space, lambda n: box.space.to_user(box.draw(rng, n)))
    return _facing(box, box.space.to_internal(x[:1])[0]) if parameters.periodic.any() else box


def _inward_levels(rng: np.random.Generator, n: int, dim: int) -> Array:
    """Sobol points, half of them drawn in toward the centre.

    In many dimensions every draw is extreme in some way, while the centre is the user's best guess.
    """
    white = ndtri(sobol_levels(rng, n, dim))
    white[: n // 2] *= np.linspace(0, 1, n // 2)[:, None] ** (1 / 2 if dim > 2 else 0)
    return ndtr(white)


def _inner_x0(space: Space) -> Array:
    """The user's starting points, but for those at the end of a half-line: infinitely far away."""
    parameters = space.parameters
    x0 = np.empty((0, len(parameters))) if parameters.x0 is None else parameters.x0
    at_end = ((x0 == parameters.low) | (x0 == parameters.high))[:, space.free]
    return x0[~(at_end & space.is_half_line).any(axis=1)]


def _facing(box: SearchBox, z: Array) -> SearchBox:
    """The box whose periodic parameters are cut opposite the internal point `z`."""
    space = box.space
    turned = space.recentred(z * space.parameters.periodic[space.free], np.ones(space.dim))
    if box.given is None:
        return SearchBox(turned)
    return SearchBox(turned, np.sort(turned.to_internal(space.to_user(box.given)), axis=0))
