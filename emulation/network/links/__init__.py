"""Links with delay and capacity, for kernels that have no netem."""
