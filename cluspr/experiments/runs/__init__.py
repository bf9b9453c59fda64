"""Which trials there are, running them, and keeping their outcomes."""
