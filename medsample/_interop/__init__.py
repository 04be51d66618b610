"""PyMC, emcee, ArviZ and Matplotlib. None of these libraries loads until it is used."""
