"""Runs trials in worker processes, here or on a Dask cluster, and keeps what they gave."""
