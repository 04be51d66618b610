"""The default method of `med`: anneal an emulator, then calibrate to it. Start at `method.py`."""
