"""Reads what a run leaves: plans and measurements."""
