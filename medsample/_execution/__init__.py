"""The one evaluator of user code, with its budget, pools, journal and progress."""
