"""The surrogate route: draws from a learnt log-density, whose error is measured."""
