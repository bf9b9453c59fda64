"""Runs an algorithm on a scenario: offline at once, or online slot by slot."""
