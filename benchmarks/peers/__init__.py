"""Other samplers beside medsample."""
