"""Learn a posterior from few evaluations: follow its regions of mass, and look for others."""

from dataclasses import dataclass, replace

import numpy as np

from medsample._core.clock import check_clock
from medsample._core.types import Array
from medsample._core.weights import normalise
from medsample._execution.evaluator import Evaluator
from medsample._med.exchange import select_med
from medsample._med.request import evaluate
from medsample._med.sequential.acquire import acquire
from medsample._med.sequential.probes import probes
from medsample._med.sequential.region import Region, fit_region, n_walkers
from medsample._med.sequential.restarts import Start, next_start, slopes_up, try_swaps
from medsample._med.sequential.start import SearchBox, initial_design
from medsample._med.sequential.training import TrainingSet
from medsample._med.thinning import whiten_draws
from medsample._surrogate.local import bulk_depth
from medsample._surrogate.surrogate import Symmetry

# Who placed an evaluation, if no region did: one that may start a climb, or one that may not.
_FREE, _SPENT = -1, -2
_FIRST = 0  # the region that starts from the whole search, and sees every free evaluation
_NEGLIGIBLE = 8.0  # a log mass this far below the heaviest region's is under a thousandth
_FAIR_ERROR = 0.1  # in the log-density; above it the draws could be visibly wrong
# The shares of a batch that look for other modes while the error is above that, and below.
_EARLY_SEARCH, _LATE_SEARCH = 0.15, 0.45
_MAX_SEARCH = 100  # evaluations a parameter: about four climbs
_MIN_PROBES = 12  # a parameter, before the search may end for want of starts
_CLIMB_COST = 15  # evaluations a parameter, without which a new climb would not arrive
_GUIDE_BLUR = 0.1  # of the differences between a guide's draws, which may be few
_MEMORY = 12  # probes over which their rate of finding mass is averaged
_FRUITFUL = 0.15  # a rate at which probes beat climbs, as among many modes in few dimensions
_FILLING = 25  # evaluations in each orthant, which fill a space well enough to anneal on
_ANNEALING_SHARE = 0.55  # of the budget, at most
_SWAP_COST = 6  # evaluations a parameter, at most


@dataclass(frozen=True)
class Plan:
    """How to spend the evaluations."""

    budget: int  # in all, with those already made
    batch_size: int | None = None
    n_initial: int | None = None
    rounds: int | None = 48  # that the budget is spread over. None asks for the smallest batches
    accuracy: float = 0.01  # the mean error in the log-density at which more would buy nothing

    def initial_size(self, dim: int) -> int:
        """Ten points a parameter is the usual rule; a larger budget affords a closer look."""
        size = max(dim + 2, min(10 * dim + 10, self.budget // 6), min(self.budget // 10, 40 * dim))
        if self.batch_size:
            size = -(-size // self.batch_size) * self.batch_size
        return min(self.n_initial or size, max(self.budget, 1))

    def round_size(self, n_evals: int, dim: int) -> int:
        """A large budget grows its batches as it goes, since it may well not be needed."""
        if self.batch_size or self.rounds is None:
            return self.batch_size or 1 + n_evals // 100  # a fit costs the cube of its points
        even = -(-self.budget // self.rounds)
        return min(even, max(150 * dim // self.rounds, n_evals // 8))


class Learner:
    """The strategy for a log-density.

    Each region has its own surrogate, fitted to the evaluations that it placed and to the free
    ones. A region that reaches another joins it, and one that ends with no mass is closed.
    """

    def __init__(
        self, evaluator: Evaluator, box: SearchBox, plan: Plan, rng: np.random.Generator
    ) -> None:
        self.evaluator, self.box, self.plan, self.rng = evaluator, box, plan, rng
        self.dim, self.symmetry = box.space.dim, Symmetry.none(box.space)
        self.regions: dict[int, Region] = {}
        self.course: list[tuple[int, float, float]] = []  # evaluations, temperature and error
        self.waiting: list[Start] = []  # images of the main mode that are yet to be climbed from
        self._new = {_FIRST: box.draw(rng, n_walkers(self.dim))}  # walkers of regions to be fitted
        self._spread = self._new[_FIRST].std(axis=0)
        self._owners = np.empty(0, dtype=int)
        self._claims: dict[bytes, int] = {}
        self._stale: set[int] = set()
        self._first, self._n_opened, self._hit_rate = _FIRST, 1, 0.0
        self._swapped_at, self._n_searched, self._n_probes = -np.inf, 0, 0

    @property
    def main(self) -> Region:
        return max(self.regions.values(), key=lambda region: region.top)

    def open_region(self, walkers: Array, x: Array) -> None:
        """Start a region from these internal walkers and these points, evaluated or about to be."""
        key, self._n_opened = self._n_opened, self._n_opened + 1
        self._new[key] = walkers
        self._claims |= dict.fromkeys(_keys(x), key)

    def demand_more(self) -> None:
        """Go on to a higher accuracy, as a test has shown the surrogate to overrate itself."""
        self.plan = replace(self.plan, accuracy=min(self.plan.accuracy, self.main.error) / 4)

    def evaluate(self, points: Array) -> None:
        evaluate(self.evaluator, points)

    def learn(self, hottest: float = np.inf) -> None:
        self.runs = runs = TrainingSet.read(self.evaluator, self.symmetry)
        self._owners = np.r_[self._owners, np.full(len(runs) - len(self._owners), _FREE)]
        for row, key in enumerate(_keys(runs.x)):
            self._owners[row] = self._claims.get(key, self._owners[row])
        if probed := [
            row for row, key in enumerate(_keys(runs.x)) if self._claims.get(key) == _FREE
        ]:
            hits = (
                runs.values[probed] > self.main.top - bulk_depth(self.dim) * self.main.temperature
            )
            self._hit_rate += (hits.mean() - self._hit_rate) * len(hits) / (len(hits) + _MEMORY)
        self._stale |= {*self._claims.values(), *self._new}
        if not self._claims:  # evaluations from elsewhere may concern any region
            self._stale |= set(self.regions)
        self._claims = {}
        for key, last in {**self.regions, **self._new}.items():
            own, shared = self._owners == key, self._owners < 0
            n_own = own.sum() + (key == _FIRST) * (self._owners == _FREE).sum()
            if key != self._first:  # a higher point elsewhere would lure it from its own hill
                shared &= runs.values < runs.values[own].max(initial=-np.inf)
            if (key in self._stale or hottest < np.inf) and (
                runs.values[own | shared] > -np.inf
            ).any():
                check_clock()
                self.regions[key] = fit_region(
                    last,
                    self.box.space,
                    runs[own | shared],
                    n_own,
                    self._spread,
                    self.rng,
                    (self._coldest() if key == _FIRST else 1.0, hottest),
                    self.main.surrogate if self.regions else None,
                )
        self._new, self._stale = {}, set()
        self._merge_and_close()
        self.course.append((len(runs), self.main.temperature, self.main.error))

    def _coldest(self) -> float:
        """The temperature on a schedule slow enough to meet every mode, if that is affordable."""
        length = min(_ANNEALING_SHARE * self.plan.budget, 3 * _FILLING * 2**self.dim)
        if length < _FILLING * 2**self.dim:
            return 1.0
        first = self.runs.values[: self.plan.initial_size(self.dim)]
        typical = np.median(first[first > -np.inf]) if first.max() > -np.inf else np.inf
        hottest = max((self.runs.values.max() - typical) / 2, 1.0)
        return float(hottest ** max(1 - (len(self.runs) / length) ** 2, 0))

    def _merge_and_close(self) -> None:
        keys, main = sorted(self.regions, key=lambda key: -self.regions[key].top), self.main
        for rank in range(len(keys) - 1, 0, -1):
            region, heir = self.regions[keys[rank]], None
            for higher in keys[:rank]:
                host, best = self.regions[higher], region.best[None]
                miss = abs(host.surrogate.forecast(best).mean[0] - region.top)
                is_known = miss < 1 + 0.1 * (host.top - region.top)
                if is_known and (host.holds(best)[0] or slopes_up(host, best)[0]):
                    heir = higher
                    break
            if heir is None and _is_hopeless(region, main):
                heir = _SPENT
            if heir is not None:
                self._owners[self._owners == keys[rank]] = heir
                self._stale.add(heir)
                del self.regions[keys[rank]]
                if keys[rank] == self._first:
                    self._first = keys[0] if heir == _SPENT else heir

    def propose(self, most: int) -> Array:
        dim, main = self.dim, self.main
        size = min(self.plan.round_size(len(self.runs), dim), most)
        is_late = len(self.runs) > self.plan.budget / 2
        is_new = main.top > self._swapped_at + bulk_depth(dim) / 2
        if is_new and (main.is_settled or (is_late and main.temperature == 1)):
            before = self.evaluator.n_evals
            self._swap(min(_SWAP_COST * dim, self.plan.budget // 12, most // 2))
            size = min(size, most - (self.evaluator.n_evals - before))
        shares = self._shares(most)
        if not shares or size < 1:
            return self.runs.x[:0]
        # Shares come in lumps, so that a small one costs a fit only now and then.
        lump = max(1, min(dim + 2, size // 4))
        edges = np.cumsum(list(shares.values())) / sum(shares.values()) * (size // lump)
        edges = np.minimum(np.floor(edges + self.rng.random()) * size // (size // lump), size)
        counts = dict(zip(shares, np.diff(np.r_[0, edges]).astype(int).tolist(), strict=True))
        parts = {key: self._place(key, count) for key, count in counts.items() if count}
        self._n_probes += counts.get(_FREE, 0)
        self._n_searched += sum(counts[key] for key in counts.keys() - self.holding().keys())
        x = self.symmetry.unfold(np.vstack(list(parts.values())), self.rng)
        owners = np.repeat(list(parts), [len(part) for part in parts.values()])
        self._claims |= dict(zip(_keys(x), owners.tolist(), strict=True))
        return x

    def _place(self, key: int, size: int) -> Array:
        if key == _FREE:
            scatter = self.symmetry.fold(self.box.draw(self.rng, max(256, 4 * size)))
            keys = dict.fromkeys([self._first, *self.holding()])
            surrogates = [self.regions[key].surrogate for key in keys]
            self._stale.add(self._first)
            return probes(self.runs, surrogates, scatter, self._spread, size, self.rng)
        return self._new[key][:size] if key in self._new else acquire(self.regions[key], size)

    def holding(self) -> dict[int, Region]:
        """The regions that hold mass, or are high enough that they may."""
        main = self.main
        return {
            key: region
            for key, region in self.regions.items()
            if region.top > main.top - bulk_depth(self.dim) / 2
            or (region.is_settled and region.log_mass > main.log_mass - _NEGLIGIBLE / 2)
        }

    def _shares(self, left: int) -> dict[int, float]:
        """How the next batch is split among the regions and the probes. Empty when all is done."""
        holding, dim = self.holding(), self.dim
        masses = normalise(np.array([region.log_mass for region in holding.values()]))
        errors = np.array([r.error if r.is_settled else 1.0 for r in holding.values()])
        masses = np.where(errors < 1, masses, np.maximum(masses, 0.1))
        error = masses @ errors
        needs = np.sqrt(masses * errors)
        search = _EARLY_SEARCH if error > _FAIR_ERROR else _LATE_SEARCH
        if error < self.plan.accuracy:
            search = 1.0

        climbing = [key for key in self.regions if key not in holding]
        may_search = self._n_searched < _MAX_SEARCH * dim and left * search > _CLIMB_COST * dim / 2
        is_urgent = bool(self.waiting) and left > _CLIMB_COST * dim
        is_fruitful = self._hit_rate > _FRUITFUL
        if (
            self._swapped_at > -np.inf
            and (is_urgent or not is_fruitful)
            and len(climbing) < 1 + (search == 1)
            and (may_search or is_urgent)
        ):
            climbing += self._restart()
        if climbing and self._n_opened <= 2:  # the first climb is the likeliest to find a mode
            search = max(search, _LATE_SEARCH / 1.5)
        if search == 1 and not climbing and self._n_probes > _MIN_PROBES * dim:
            may_search = False
        shares = dict.fromkeys(climbing, 0.7 * search / max(len(climbing), 1))
        if may_search:
            shares[_FREE] = 0.3 * search if climbing else 0.7 * search
        if is_fruitful:
            shares[_FREE] = min(
                max(shares.get(_FREE, 0), self._hit_rate), 0.5, 0.9 - 0.7 * search * bool(climbing)
            )
        if search < 1:
            shares |= zip(holding, (1 - sum(shares.values())) * needs / needs.sum(), strict=True)
        return shares

    def _swap(self, most: int) -> None:
        is_repeat, self._swapped_at = self._swapped_at > -np.inf, self.main.top
        most = min(most, 2 * self.dim) if is_repeat else most
        symmetry, self.waiting = try_swaps(self.evaluator, self.main, most, is_repeat)
        symmetry = symmetry if len(self.symmetry.group) == 1 else None
        if symmetry is not None:
            self.symmetry = symmetry
            for key, region in self.regions.items():
                self.regions[key] = replace(region, walkers=symmetry.fold(region.walkers))
        new = self.evaluator.remembered()[0][len(self.runs) :]
        self._claims |= dict.fromkeys(_keys(new), _SPENT)
        if symmetry is not None:
            self._stale = set(self.regions)
            self.learn()

    def _restart(self) -> list[int]:
        """Open a region at the most promising point that none accounts for."""
        space, start = self.box.space, None
        while self.waiting and start is None:
            start = self.waiting.pop(0)
            z = self.symmetry.fold(space.to_internal(start.x[None]))
            if any(region.holds(z)[0] for region in self.regions.values()):
                start = None
        free = self._owners == _FREE
        if not (start := start or next_start(self.runs, free, self.main, self._spread, self.rng)):
            return []
        z = self.symmetry.fold(space.to_internal(start.x[None]))
        self.open_region(z + start.walkers, start.x[None])
        return [self._n_opened - 1]


def start_learning(
    evaluator: Evaluator, plan: Plan, rng: np.random.Generator, guide: Array | None = None
) -> Learner:
    """A learner with its initial design evaluated.

    A `guide` is draws that may resemble the posterior. It starts a region of its own, beside the
    one that starts from the whole search, so it cannot hide the mass.
    """
    dim = int(evaluator.parameters.free.sum())
    size = plan.initial_size(dim)
    if guide is None or evaluator.remaining < 4 * dim + 8:
        return Learner(evaluator, initial_design(evaluator, rng, size), plan, rng)
    first = guide[
        select_med(
            whiten_draws(guide, np.ones(len(guide)), rng),
            np.zeros(len(guide)),
            size // 2,
            rng,
            steps=0,
        )
    ]
    evaluate(evaluator, first)
    learner = Learner(evaluator, initial_design(evaluator, rng, size, measure=False), plan, rng)
    z = learner.box.space.to_internal(guide)
    one, other, third = z[rng.integers(len(z), size=(3, n_walkers(dim)))]
    learner.open_region(one + _GUIDE_BLUR * (other - third), first)
    return learner


def _is_hopeless(region: Region, main: Region) -> bool:
    """Whether a climb has ended on a hill of no account."""
    heat, deep = region.temperature, bulk_depth(len(region.best))
    promise = region.forecast.log_density.max() - region.top
    if max(region.rise, promise, region.error) > heat:
        return False
    if heat == 1 and main.is_settled:
        return region.log_mass < main.log_mass - _NEGLIGIBLE
    return region.top + 3 * deep * heat < main.top


def _keys(x: Array) -> list[bytes]:
    return [row.tobytes() for row in x + 0.0]
