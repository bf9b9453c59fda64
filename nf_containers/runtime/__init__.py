"""What runs a network function: its port, queues, settings, state and log."""
