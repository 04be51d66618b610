"""`ms.Calibration`: simulators from few runs."""
