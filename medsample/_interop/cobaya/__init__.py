"""medsample as a sampler for cobaya."""
