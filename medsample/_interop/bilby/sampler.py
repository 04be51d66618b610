"""From bilby's likelihood and priors to a target, and from our result to bilby's."""

import contextlib
import inspect
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler
from bilby.core.utils import logger, random

from medsample._core.types import Array
from medsample._evidence.record import Evidence
from medsample._interop.hosted import Hosted, draws_table, ran_out_of_time, sample_keywords

_REMEDIES = {"limit": "narrow the priors", "start": "pass `x0`, a dict of rough values"}
# A saved result that was made with other values of these is not this call's result.
_SHAPING = ("draws", "chains", "max_evals", "method", "options", "x0", "random_seed")


class BilbySampler(NestedSampler):
    """A nested sampler in bilby's terms: it applies constraints, and gives an evidence."""

    sample: ClassVar[Callable[..., Any]]  # `medsample.sample`, from the layer above
    sampler_name = "medsample"
    sampling_seed_key = "random_seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys([*_SHAPING, "max_seconds", "catch", "pool", "progressbar"]),
        "draws": 1000,  # bilby converts and saves every row, and its samplers give about as many
        "resume": True,
    }

    def run_sampler(self) -> Any:
        """Sample, and fill in bilby's result. If `max_seconds` pass first, exit instead."""
        settings, journal = dict(self.kwargs), _journal_path(self.outdir, self.label)
        journal.parent.mkdir(parents=True, exist_ok=True)
        if not settings.pop("resume"):
            journal.unlink(missing_ok=True)
        if settings["pool"] is None and self.npool not in (None, 1):
            settings["pool"] = self.npool
        target = self._target(settings.pop("x0"))
        with self._exiting_on_signals():
            found = type(self).sample(target, checkpoint=journal, **sample_keywords(settings))
        if ran_out_of_time(found):  # schedulers take a result file as the end of the job
            logger.info(f"`max_seconds` was reached. Run again to resume from {journal}.")
            sys.exit(self.exit_code)
        result, attrs = self.result, found.attrs
        result.samples = draws_table(found, self.search_parameter_keys)
        # The prior is flat on the cube, so this is the likelihood alone.
        result.log_likelihood_evaluations = found["sample_stats"]["lp"].values.ravel()
        result.log_evidence, result.log_evidence_err = attrs["log_z"], attrs["log_z_se"]
        result.num_likelihood_evaluations = int(attrs["n_evals"])
        result.sampler_kwargs = {name: _plain(value) for name, value in self.kwargs.items()}
        summary = {**attrs, "reliable": bool(attrs["reliable"]), "call": self._call()}
        result.meta_data = {**(result.meta_data or {}), "medsample": summary}
        return result

    @classmethod
    def get_expected_outputs(cls, outdir: str, label: str) -> tuple[list[str], list[str]]:
        """The files and folders that a scheduler must carry from one job to the next."""
        return [str(_journal_path(outdir, label))], []

    def __getstate__(self) -> dict[str, Any]:
        # Workers need only `log_likelihood`, and a pool cannot be pickled.
        return vars(self) | dict.fromkeys(
            ["_kwargs", "result", "cached_result", "likelihood_count"]
        )

    def _target(self, x0: Any) -> Hosted:
        keys = self.search_parameter_keys
        for key in keys:
            _make_real(getattr(self.priors[key], "dist", None))
        description = {
            "prior_transform": self.prior_transform,
            "names": keys,
            "periodic": [key for key in keys if self.priors[key].boundary == "periodic"],
            "x0": x0,
        }
        log_mass = -math.log(self.priors.normalize_constraint_factor(tuple(keys)))
        withheld = ("checkpoint", "vectorized")
        return Hosted(self._function(), description, _REMEDIES, withheld, Evidence(log_mass, 0.0))

    def _function(self) -> Callable[[Array], float]:
        """`log_likelihood`, without the checks at each call that cost more than a simple model."""
        name = "log_likelihood_ratio" if self.use_ratio else "log_likelihood"
        method = getattr(self.likelihood, name)
        if self.priors.constraint_keys or "parameters" not in inspect.signature(method).parameters:
            return self.log_likelihood
        keys, fixed = self.search_parameter_keys, self.parameters
        return lambda theta: method(parameters=fixed | dict(zip(keys, theta, strict=True)))

    def _call(self) -> str:
        return repr({name: self.kwargs[name] for name in _SHAPING})

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        for name in set(self.npool_equiv_kwargs) & set(kwargs):
            self._npool = kwargs.pop(name)
        for name in set(self.sampling_seed_equiv_kwargs) & set(kwargs):
            kwargs["random_seed"] = kwargs.pop(name)
        if kwargs.get("random_seed") is not None:
            # Having seeded, bilby walks sys.modules, and trips if that wakes ArviZ's lazy imports.
            with contextlib.suppress(RuntimeError):
                random.seed(kwargs["random_seed"])

    def _time_likelihood(self, n_evaluations: int = 0) -> float:
        """bilby would spend 100 evaluations on this, which may be much of the budget."""
        return math.nan

    def _check_cached_result(self, result_class: Any = None) -> None:
        super()._check_cached_result(result_class)
        cached: Any = self.cached_result  # type: ignore[has-type]
        earlier = (cached.meta_data or {}).get("medsample", {}) if cached else {}
        is_finished = earlier.get("reliable") and earlier["call"] == self._call()
        if not (is_finished and self.kwargs["resume"]):
            self.cached_result = (
                None  # the journal makes a rerun cheap, and its warnings come again
            )

    @contextlib.contextmanager
    def _exiting_on_signals(self) -> Iterator[None]:
        """Schedulers evict a job by a signal, and restart it if it ends with `exit_code`."""
        with contextlib.ExitStack() as stack:
            for name in ("SIGTERM", "SIGALRM"):
                if hasattr(signal, name) and threading.current_thread() is threading.main_thread():
                    number = getattr(signal, name)
                    before = signal.signal(number, lambda *_: sys.exit(self.exit_code))
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
            yield


def _journal_path(outdir: str, label: str) -> Path:
    return Path(outdir, f"{label}_medsample.sqlite")


def _make_real(joint: Any) -> None:
    """With NumPy 2.5, bilby 2.8 holds a joint normal's axes as complex, and rescales wrongly."""
    for name in ("eigvectors", "sqeigvalues"):
        if hasattr(joint, name):
            setattr(joint, name, [np.real(part) for part in getattr(joint, name)])


def _plain(value: Any) -> Any:
    """What any of bilby's file formats can hold."""
    return value if isinstance(value, int | float | str | None) else repr(value)
