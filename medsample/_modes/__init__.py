"""The search for modes: starts, optimiser, Laplace fit, symmetries and stopping rule."""
