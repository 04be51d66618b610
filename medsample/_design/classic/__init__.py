"""The papers' methods that call the function freely: greedy, MESA and exchange."""
