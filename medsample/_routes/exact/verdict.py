"""Choose a run's evidence estimate, and decide whether to trust the run."""

import numpy as np

from medsample._core.doubts import Doubt
from medsample._evidence.bridge import bridge_evidence, make_evidence
from medsample._evidence.diagnostics import MAX_PARETO_K, pareto_k
from medsample._evidence.record import Evidence
from medsample._routes.exact.acceptance import UNUSABLE
from medsample._routes.exact.chain import Chains
from medsample._routes.exact.importance import Importance
from medsample._routes.mixing import mixing_doubts
from medsample._target.parameters import Parameters

_VISIBLE_WEIGHT = 0.01  # a heavy tail matters once single weights are this share of the sum
_MIN_BRIDGE_DRAWS = 100  # in each chain, to estimate an autocorrelation


def judge(
    importance: Importance | None, chains: Chains, doubts: list[Doubt], parameters: Parameters
) -> Evidence:
    """The evidence, marked unreliable by `doubts` and by any that the run itself raises."""
    wording = parameters.wording
    if importance is None:
        if chains.values.size or not doubts:  # or else a limit is the true cause
            missed = Doubt(
                "no_support",
                "draws",
                f"No proposal fell in the support. Pass {wording.effort}, or {wording.start} in "
                "it.",
            )
            doubts = [*doubts, missed]
        return make_evidence(np.nan, np.inf, doubts, "importance")
    doubts = doubts + _chain_doubts(chains, parameters)
    largest = np.exp(importance.log_weights.max() - importance.log_z)
    uneven = largest > _VISIBLE_WEIGHT
    if uneven and (k := pareto_k(importance.log_weights)) > MAX_PARETO_K:
        doubts.append(
            Doubt(
                "heavy_weights",
                "draws",
                f"The proposal covers part of the target too thinly (Pareto k = {k:.2f}). "
                f"Pass {wording.effort}, or reparameterise funnels and ridges.",
            )
        )
    # Local moves reach what the proposal misses, and the bridge's terms are bounded.
    if uneven and chains.moved_locally and chains.values.shape[1] >= _MIN_BRIDGE_DRAWS:
        bridge = bridge_evidence(chains.log_weights, chains.proposed_log_weights)
        # Its error takes the draws for independent of the proposals, which they are not.
        se = np.sqrt(2) * bridge.se
        if bridge.reliable and se < importance.se:
            return make_evidence(bridge.log_z, float(se), doubts, "bridge")
    return make_evidence(importance.log_z, importance.se, doubts, "importance")


def _chain_doubts(chains: Chains, parameters: Parameters) -> list[Doubt]:
    if not chains.values.size:
        return []
    doubts, wording = [], parameters.wording
    acceptance = chains.acceptance.mean()
    if acceptance < UNUSABLE:
        doubts.append(
            Doubt(
                "low_acceptance",
                "draws",
                f"Only {acceptance:.1%} of the proposals were accepted. Pass {wording.effort}, or "
                "reparameterise; with a gradient, use method='hamiltonian'.",
            )
        )
    return doubts + mixing_doubts(chains.points, parameters.free_labels, wording)
