"""medsample as a sampler for bilby."""
