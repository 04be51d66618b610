"""When the surrogate route can serve, and what it costs."""

from medsample._evidence.run import Run
from medsample._execution.evaluator import Evaluator
from medsample._routes.route import Facts, Wanted, thesis_refusal
from medsample._routes.surrogate.sampler import sample_by_surrogate
from medsample._surrogate.learn.plan import USUAL_EVALS

_MAX_PARAMETERS = 50  # beyond it the trend has no cross products


class SurrogateRoute:
    name = "surrogate"

    def refusal(self, facts: Facts, wanted: Wanted) -> str | None:
        if facts.dim > _MAX_PARAMETERS:
            return (
                f"The target has {facts.dim} parameters, and the limit for method='surrogate' is "
                f"{_MAX_PARAMETERS}. Fix some by giving them equal `bounds`, or leave `method` out."
            )
        return thesis_refusal(self.name, wanted)

    def usual_evals(self, facts: Facts, wanted: Wanted) -> int:
        return USUAL_EVALS * facts.dim

    def uses_gradient(self, facts: Facts) -> bool:
        return False

    def uses_guide(self, facts: Facts, wanted: Wanted) -> bool:
        # Fewer points would show no shape.
        return wanted.guide is not None and len(wanted.guide) >= 2 * facts.dim + 2

    def run(self, evaluator: Evaluator, wanted: Wanted) -> Run:
        return sample_by_surrogate(evaluator, wanted)
