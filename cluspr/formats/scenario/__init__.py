"""Reads a scenario, a file for each of its parts."""
