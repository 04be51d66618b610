"""The result of an adaptive survey, and its estimates."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from medsample._core.checks import check_choice, check_count, import_extra
from medsample._core.errors import warn
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Indices
from medsample.doe._cluster import horvitz, murthy
from medsample.doe._cluster.frames import Region
from medsample.doe._cluster.rooks import Cell
from medsample.doe._cluster.sample import Result, Sample

Origin = Literal["random", "given", "optimised"]

_GIVEN = (
    "You fixed the start, so the mean is unbiased only if you drew that start at random. An "
    "optimised or hand-picked one voids unbiasedness."
)
_OPTIMISED = (
    "An optimised start voids unbiasedness: the inclusion probabilities assume a random one. "
    "Leave `initial` unset for an unbiased mean."
)
_ERRS_HIGH = "The variance errs high, as some pairs of networks are never drawn together."
_SHIFT = " It errs least if the mean is near zero, so subtract a rough value from the response."
_NO_VARIANCE = "These draws give no variance. Repeat the survey, and use the spread of the means."


@dataclass(frozen=True)
class Estimate:
    """An estimate of the mean response over a whole region, from `Survey.estimate`.

    Attributes
    ----------
    method : str
        The estimator asked for.
    mean : float
        The estimate.
    variance : float
        An estimate of its variance over random starts. It is never negative, and errs high on
        average. NaN after sequential draws if there is only one, or the grid has only two levels.
    unbiased : bool or None
        Whether `mean` is unbiased: True for a random start, False for an optimised one, and None
        for cells that you gave, where it depends on how you chose them.
    exact : bool
        False if a cap on cost forced an (unbiased) fallback.
    notes : tuple of str
        Every caveat, in words.
    thesis_variance : float
        The estimate of Li (2015), which can be negative, and errs low after sequential draws.

    Examples
    --------
    >>> from medsample import doe
    >>> survey = doe.adaptive_lhd(sum, (6, 6), condition=lambda y: y >= 8, random_seed=0)
    >>> estimate = survey.estimate("ht")
    >>> estimate.unbiased, estimate.notes[0]
    (True, 'The variance errs high, as some pairs...')
    """

    method: str
    mean: float
    variance: float
    unbiased: bool | None
    exact: bool
    notes: tuple[str, ...]
    thesis_variance: float = math.nan

    def __str__(self) -> str:
        head = f"{self.method}: mean {self.mean:.6g}, estimated variance {self.variance:.6g}"
        return "\n- ".join([head, *self.notes])


class Survey:
    """The cells that an adaptive design evaluated, and estimates of the region's mean.

    Made by `adaptive_lhd`, `sequential_lhd` and `adaptive_plhd`.

    Attributes
    ----------
    cells : ndarray of int, shape (k, p)
        Every cell in the sample, as zero-based levels, in the order reached.
    values : ndarray, shape (k,)
        Their responses. Their plain average is biased: use `estimate`.
    initial : ndarray of int, shape (n, p)
        The starting cells, in the order drawn.
    networks : list of ndarray, shapes (m, p)
        The connected sets of cells that meet the condition.
    responses : dict
        Each known response by cell. Pass it as `responses=` to reuse it in another survey.
    complete : bool
        False if a limit stopped the survey early, which leaves no estimate.
    random_seed : int
        The seed that repeats this survey.

    Examples
    --------
    >>> from medsample import doe
    >>> survey = doe.adaptive_lhd(
    ...     sum, (4, 4), condition=lambda y: y >= 6, initial=[(0, 0), (1, 1), (2, 2), (3, 3)]
    ... )
    >>> survey.cells[4:].tolist()
    [[2, 3], [3, 2]]
    >>> survey.estimate("ht").mean
    3.0
    """

    def __init__(
        self,
        sample: Sample,
        responses: dict[Cell, float],
        origin: Origin,
        n_draws: int | None,
        random_seed: int,
        complete: bool,
    ) -> None:
        self._sample, self._origin, self._n_draws = sample, origin, n_draws
        self.cells: Indices = np.array(list(sample.values), np.intp).reshape(-1, sample.frame.p)
        self.values: Array = np.array(list(sample.values.values()))
        self.initial: Indices = np.array(sample.start, np.intp)
        self.networks: list[Indices] = [np.array(cells, np.intp) for cells in sample.networks]
        self.responses, self.complete, self.random_seed = responses, complete, random_seed

    def __repr__(self) -> str:
        return (
            f"Survey({len(self.cells)} of {self._sample.frame.size} cells, {len(self.initial)} "
            f"initial, {len(self.networks)} networks{'' if self.complete else ', incomplete'})"
        )

    @shielded
    def estimate(self, method: str = "rao_blackwell", *, max_states: int = 2**17) -> Estimate:
        """Estimate the mean response over the whole region, without bias.

        Parameters
        ----------
        method : str
            "ht" (Horvitz–Thompson) after `adaptive_lhd` or `adaptive_plhd`; "raj" (the first draw
            alone) or "murthy" after `sequential_lhd`. "star" and "rao_blackwell" improve on "ht"
            or "murthy" by averaging over other starts that give the same sample. "rao_blackwell"
            averages over all of them, so its variance is the least.
        max_states : int
            The cap on each exact calculation. The default covers networks about 17 levels wide in
            two factors or 10 in three, and at most 17 sequential draws. Past it an unbiased
            fallback is used, with a warning.

        Returns
        -------
        Estimate
        """
        plain = ("ht",) if self._n_draws is None else ("raj", "murthy")
        check_choice("method", method, (*plain, "star", "rao_blackwell"))
        max_states = check_count("max_states", max_states)
        if not self.complete:
            raise ValueError(
                "This survey stopped early, and no estimator is unbiased without whole networks. "
                "To finish it, call again with `responses=survey.responses` and "
                f"`random_seed={self.random_seed}`."
            )
        if self._n_draws is None:
            result = horvitz.estimate(self._sample, method, max_states)
        else:
            result = murthy.estimate(
                self._sample, self._n_draws, method, max_states, self.random_seed
            )
        return self._with_caveats(method, result)

    def _with_caveats(self, method: str, result: Result) -> Estimate:
        if self._n_draws == 1:
            result = result._replace(variance=math.nan, thesis_variance=math.nan)
        frame, notes, doubts = self._sample.frame, [], list(result.fallbacks)
        if math.isnan(result.variance):
            notes.append(_NO_VARIANCE)
        elif frame.size > frame.n:
            notes.append(_ERRS_HIGH + (_SHIFT if self._n_draws is None else ""))
        if self._origin == "given":
            notes.append(_GIVEN)
        elif self._origin == "optimised":
            doubts.append(_OPTIMISED)
        for doubt in doubts:
            warn(doubt)
        unbiased = {"random": True, "given": None, "optimised": False}[self._origin]
        exact, caveats = not result.fallbacks, (*notes, *doubts)
        return Estimate(
            method, result.mean, result.variance, unbiased, exact, caveats, result.thesis_variance
        )

    @shielded
    def plot(self, *, factors: tuple[int, int] = (0, 1), ax: Any = None) -> Any:
        """Draw the sample over two factors, coloured by response. Needs Matplotlib.

        Parameters
        ----------
        factors : pair of int
            The factors on the horizontal and vertical axes.
        ax : matplotlib.axes.Axes, optional
            Where to draw. A new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        frame = self._sample.frame
        if len(set(factors)) != 2 or not set(factors) <= set(range(frame.p)):
            raise ValueError(
                f"`factors` must be two different factors from 0 to {frame.p - 1}, not {factors!r}."
            )
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plots").subplots(layout="constrained")[1]
        across, up = factors
        if isinstance(frame, Region):
            inside = np.moveaxis(frame.mask, (up, across), (0, 1))
            outside = ~inside.any(axis=tuple(range(2, frame.p)))
            ax.imshow(outside, origin="lower", cmap="Greys", vmin=0, vmax=4)
        started = set(self._sample.start)
        drawn = np.array([cell in started for cell in self._sample.values], bool)
        colours = {"vmin": min(self.values, default=0), "vmax": max(self.values, default=1)}
        for chosen, marker, label in ((~drawn, "^", "added"), (drawn, "o", "initial")):
            x, y = self.cells[chosen][:, factors].T
            dots = ax.scatter(
                x, y, c=self.values[chosen], marker=marker, label=label, ec="k", **colours
            )
        ax.figure.colorbar(dots, ax=ax, label="response", shrink=0.7)
        ax.set(xlim=(-0.5, frame.shape[across] - 0.5), ylim=(-0.5, frame.shape[up] - 0.5))
        ax.set(xlabel=f"level of factor {across}", ylabel=f"level of factor {up}", aspect="equal")
        ax.locator_params(integer=True)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return ax
