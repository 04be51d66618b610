"""Anneal toward the target in batches, learning an emulator on the way.

Each round cools the emulator, spreads candidates over it, and evaluates those that best extend
the evaluated points as a minimum energy design. They fall where the emulator has mass but no
data, which is where a mistake would matter.
"""

from collections.abc import Callable

import numpy as np

from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._core.whitening import TINY_RIDGE, Whitening, local_metric
from medsample._med.anneal.emulator import Emulator, typical_depth
from medsample._med.anneal.gaps import fill_gaps, hiding_places
from medsample._med.anneal.leads import follow, separate_hills
from medsample._med.anneal.ledger import Ledger
from medsample._med.anneal.quadratic import n_quadratic_terms
from medsample._med.anneal.trend import Chart
from medsample._med.anneal.walk import walk
from medsample._med.exchange import select_med
from medsample._med.request import MAX_BLIND_EVALS, Request
from medsample._modes.locate import no_support_error

_WAVE = 16  # batches are multiples of this, so that no worker of a usual pool stands idle
_GOOD_ERROR = 0.05
_MIN_COOLING, _USUAL_COOLING = 1.5, 3.0
_SEARCH_SHARE = 0.3
_SHARP_BETA = 0.03  # a target that starts hotter than this is tiny beside its range


def usual_evals(dim: int) -> int:
    """What it takes to learn a target of moderate difficulty."""
    return max(224 + 160 * dim, 4 * n_quadratic_terms(dim))


def _in_waves(size: float) -> int:
    return max(1, int(size) if size < _WAVE else _WAVE * round(size / _WAVE))


class Annealing:
    """What has been learnt about a target, and the rounds that learn more.

    Attributes
    ----------
    cloud : (k, dim)
        Internal points spread over the emulator, at the last temperature.
    last_rise : float
        How much the last round raised the highest log-density seen.
    """

    emulator: Emulator

    def __init__(self, request: Request) -> None:
        self.ledger = Ledger(request, request.locate())
        self._request, self._rng, self._dim = request, request.rng, self.ledger.dim
        self.cloud, self.last_rise = self.ledger.broad[:256], 0.0
        self._beta = 0.0
        # Rounds stay a little warmer than the target, so that its tails are learnt too.
        self._coldest = 1 / (1 + 0.7 / np.sqrt(self._dim))
        self._ladder: list[tuple[float, Array]] = []  # each round's temperature and candidates
        if len(request.kept):
            self.ledger.add(request.evaluated()[0])
        if len(request.kept) > 2 * self._dim + 2:
            self.cloud = self.ledger.density.space.to_internal(request.kept)

    def learn(self, budget: int) -> None:
        """Spend at most `budget` evaluations, and fewer once the emulator is accurate.

        Unless the budget is small, the rounds do not depend on it, so that a rerun with a larger
        one finds most of its points in the journal.
        """
        evaluator, options, dim = self._request.evaluator, self._request.options, self._dim
        usual, last = usual_evals(dim), evaluator.n_evals + budget
        planned = usual if budget > 0.65 * usual else budget
        batch = options.batch_size or _in_waves(max(planned / 9, min(2 * dim + 2, budget / 2)))
        first = max(planned / 4, min(1.4 * n_quadratic_terms(dim), 0.75 * planned))
        n_blind = self._start(min(options.n_initial or _in_waves(first), budget))
        spare = self._request.remaining - self._request.n_new
        last = max(last, min(last + n_blind, evaluator.n_evals + spare))
        accurate_rounds = 3 * bool(len(self._request.kept))
        # Rounds are counted too, since one that proposes only old points costs nothing.
        while (left := last - evaluator.n_evals) > 0 and len(self._ladder) < 8 + 2 * budget / batch:
            self._cool(rounds_left=left / batch)
            # Each further budget's worth of evaluations lowers the standard.
            n_finite = (self.ledger.values > -np.inf).sum()
            good = _GOOD_ERROR * max(1, (len(self.ledger) - n_blind) / usual) ** 2
            accurate = self._beta == self._coldest and self.emulator.error < good
            accurate_rounds = accurate_rounds + 1 if accurate else 0
            if accurate_rounds > 3 and n_finite > 0.6 * usual:
                break
            evaluator.progress.stage("Annealing", max(min(left, usual - len(self.ledger)), batch))
            top = self.ledger.values.max()
            self.ledger.evaluate(self._propose(batch if left >= 1.25 * batch else left))
            self.last_rise = self.ledger.values.max() - top
            self._follow_leads(last - evaluator.n_evals, batch)

    def _start(self, size: int) -> int:
        """Fill the space. Returns how many further points it took to find any support."""
        evaluator, ledger = self._request.evaluator, self.ledger
        evaluator.progress.stage("Looking over the space", size)
        if len(ledger) < size:
            hints = ledger.density.hints[: (size + 1) // 2]
            broad = ledger.density.reference.draw(self._rng, size - len(hints))
            ledger.evaluate(np.vstack([hints, broad]))
        n_planned = len(ledger)
        while not (ledger.values > -np.inf).any():
            size = max(len(ledger) // 2, _WAVE)
            size = min(size, self._request.remaining, MAX_BLIND_EVALS - len(ledger))
            if size <= 0:
                raise no_support_error(len(ledger))
            ledger.evaluate(ledger.density.reference.draw(self._rng, size))
        return len(ledger) - n_planned

    @one_thread()
    def refit(self, beta: float) -> Emulator:
        """Fit the emulator for use at the inverse temperature `beta`."""
        ledger, previous = self.ledger, getattr(self, "emulator", None)
        space, depths = ledger.density.space, ledger.depths(beta)
        self.emulator = Emulator(space, ledger.z, ledger.values, depths, beta, previous)
        return self.emulator

    def _cool(self, rounds_left: float) -> None:
        """Refit, and cool at least to where the emulator's errors are about one."""
        beta = self.ledger.elite_beta()
        if self._beta:
            beta = min(beta, max(_USUAL_COOLING * self._beta, beta / _USUAL_COOLING))
        beta = min(max(_MIN_COOLING * self._beta, beta), self._coldest)
        error = self.refit(beta).error
        hurried = beta ** (1 - 1 / max(rounds_left - 1, 1)) if rounds_left < 4 else 0.0
        self._beta = min(max(beta, 1 / max(error, 1e-12), hurried), self._coldest)

    def _follow_leads(self, budget: int, batch: int) -> None:
        """Climb after the first round, unless the target is easy, and after any surprise."""
        dim, ledger = self._dim, self.ledger
        is_first = len(self._ladder) == 1 and not len(self._request.kept)
        needed = is_first and (dim > 2 or self._beta < _SHARP_BETA)
        surprised = self.last_rise > typical_depth(dim)
        if self.emulator.error < _GOOD_ERROR / 10 or not (needed or surprised):
            return
        hills = separate_hills(ledger, self.emulator, 2 * batch if is_first else 1)
        basis = Whitening.fit(self.cloud, ridge=TINY_RIDGE).backward.T * np.sqrt(self._beta)
        cloud = follow(ledger, hills, basis, budget)
        if cloud is not None:
            self.cloud, self.last_rise = cloud, 0.0
            self._beta = self._coldest / _MIN_COOLING**2

    @one_thread()
    def spread(self, beta: float, size: int, steps: int, hopeful: bool) -> tuple[Array, Array]:
        """`size` internal points over the tempered emulator, and its values there."""
        emulator, ledger, dim = self.emulator, self.ledger, self._dim

        def log_density(z: Array) -> Array:
            return ledger.tempered(beta, z, emulator(z, hopeful))

        def gradient(z: Array) -> Array:
            return ledger.tempered_gradient(beta, z, emulator.gradient(z))

        # Starts come from a warmer design, so that a mode that was only glimpsed gets some.
        depths = ledger.depths(min(beta, max(ledger.elite_beta(), beta / 100)))
        count = min(size // 2, int((depths < np.inf).sum()), max(len(ledger) // 3, 1))
        white = Whitening.fit(self.cloud, ridge=TINY_RIDGE)(ledger.z)
        starts = ledger.z[np.resize(select_med(white, -depths, count, self._rng, steps=0), size)]
        z, values = walk(log_density, gradient, starts, self.cloud, self._rng, steps)
        near = values > np.quantile(values, 0.6, method="lower") - typical_depth(dim) - 3
        if len(np.unique(z[near, 0])) > 2 * dim + 2:
            self.cloud = z[near]
        return z, values

    @one_thread()
    def _propose(self, size: int) -> Array:
        """Most of a batch fills gaps at this temperature, and the rest looks for other modes."""
        ledger, beta = self.ledger, self._beta
        count = (4 if self._dim < 15 else 2) * size + 8 * self._dim + 16
        z, values = self.spread(beta, count, steps=3, hopeful=True)
        locate = self._metric()
        known, log_volumes = locate(ledger.z)
        heights = ledger.tempered(beta, ledger.z, ledger.values) - log_volumes

        trials = ledger.density.reference.draw(self._rng, max(1024, size))
        if warmer := [old for then, old in self._ladder if then < beta / 2]:
            old = warmer[len(self._ladder) % len(warmer)]
            trials = np.vstack([trials, old + 0.1 * (self._rng.permutation(old) - old.mean(0))])
        self._ladder.append((beta, z))
        places = locate(trials)[0]
        probes = hiding_places(places, known, heights - heights.max(), int(size * _SEARCH_SHARE))

        candidates, log_volumes = locate(z)
        known, size = np.vstack([known, places[probes]]), size - len(probes)
        rows = fill_gaps(candidates, values - log_volumes, known, size, self._request.s)
        return np.vstack([z[rows], trials[probes]])

    def _metric(self) -> Callable[[Array], tuple[Array, Array]]:
        """A map under which each tempered mode has about unit width, with its log Jacobian.

        It is linear in the user's coordinates across finite ranges.
        """
        space, cloud = self.ledger.density.space, self.cloud[:256]
        chart = Chart(space, space.is_interval)
        _, log_slope, bend = chart(cloud)
        whitening = Whitening.fit(chart(self.cloud)[0], ridge=TINY_RIDGE)
        slopes = (
            self._beta
            * (self.emulator.gradient(cloud) - bend)
            * np.exp(-np.maximum(log_slope, -30))
        )
        metric = local_metric(slopes @ whitening.backward.T, np.ones(len(cloud)))

        def locate(z: Array) -> tuple[Array, Array]:
            u, log_slope, _ = chart(z)
            return whitening(u) @ metric, log_slope.sum(axis=1)

        return locate
