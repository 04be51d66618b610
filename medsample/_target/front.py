"""What the evaluators share that stand in front of another."""

from typing import Any, Self

from medsample._execution.evaluator import Evaluator


class Front:
    """It has `Evaluator`'s interface. Whatever involves no points is the inner one's own."""

    inner: Evaluator

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def __enter__(self) -> Self:
        self.inner.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self.inner.__exit__(*details)
