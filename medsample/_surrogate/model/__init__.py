"""The one surrogate of a log-density: inputs, Gaussian process, support and extrapolation cap."""
