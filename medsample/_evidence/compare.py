"""Bayes factors and model probabilities from evidences, and digests of the models' data."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from medsample._core.types import Array
from medsample._evidence.record import Evidence


def observed_data(groups: Any) -> dict[str, np.ndarray]:
    """The observed variables of an ArviZ result, or of a dict of its groups."""
    if "observed_data" not in groups:
        return {}
    return {str(name): v.values for name, v in groups["observed_data"].data_vars.items()}


def fingerprint(arrays: Iterable[np.ndarray]) -> tuple[str, ...]:
    """Digests that depend on the values alone, not on their names, shapes or number types."""
    digests = []
    for array in map(np.asarray, arrays):
        if array.dtype.kind in "biuf":
            content = np.where(np.isnan(array), np.nan, array.astype(float) + 0.0).tobytes()
        else:
            content = repr(array.ravel().tolist()).encode()
        if array.size:
            digests.append(hashlib.sha256(content).hexdigest()[:16])
    return tuple(sorted(digests))


def comparison_table(evidences: Mapping[Any, Evidence], prior: Array) -> pd.DataFrame:
    """One row a model, the most probable first. `prior` holds their prior probabilities."""
    log_z = np.array([evidence.log_z for evidence in evidences.values()], dtype=float)
    se = np.array([evidence.se for evidence in evidences.values()], dtype=float)
    with np.errstate(divide="ignore"):
        scores = np.where(np.isnan(log_z), -np.inf, log_z + np.log(prior))
    if not np.isfinite(scores.max()):
        raise ValueError(
            "No model has both a finite log Z and a positive prior probability, so there is "
            "nothing to rank. Read each `Evidence.reason`."
        )
    order = np.argsort(-scores, kind="stable")
    best = order[0]
    columns = {
        "log_z": log_z,
        "se": se,
        "log_bayes_factor": log_z - log_z[best],
        "log_bayes_factor_se": np.where(np.arange(len(se)) == best, 0.0, np.hypot(se, se[best])),
        "probability": np.where(np.isnan(log_z), np.nan, softmax(scores)),
        "reliable": [bool(evidence.reliable) for evidence in evidences.values()],
        "reason": [evidence.reason for evidence in evidences.values()],
    }
    index = pd.Index(list(evidences), name="model", tupleize_cols=False)
    return pd.DataFrame(columns, index=index).iloc[order]
