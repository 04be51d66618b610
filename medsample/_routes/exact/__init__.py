"""Independence sampling with exploratory proposals: exploration, proposal and chain."""
