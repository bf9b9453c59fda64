"""A proven upper bound on the flows that any plan can meet."""
