"""Sequential designs: `method.py` for a log-density, and `response.py` for any response."""
