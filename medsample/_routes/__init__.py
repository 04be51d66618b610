"""The routes of `sample`, and the one choice among them. No route imports another."""
