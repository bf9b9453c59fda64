"""The searches' inner loops, compiled by Numba."""
