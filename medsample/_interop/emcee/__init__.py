"""emcee: the `ISEPMove`."""
