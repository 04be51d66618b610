"""The kriged log-density that a sequential design learns. Start at `model.py`."""

from medsample._med.surrogate.public import Surrogate

__all__ = ["Surrogate"]
