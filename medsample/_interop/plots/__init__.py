"""Matplotlib pictures of runs, designs and comparisons."""
