"""What is said of a finished plan: whether it is valid, how good it is, and why."""
