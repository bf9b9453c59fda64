"""Sending traffic, and accounting for what became of it."""
