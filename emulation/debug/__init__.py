"""Looking inside a running testbed, and injecting faults."""
