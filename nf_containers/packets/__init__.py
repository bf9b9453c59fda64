"""Parsing and building packets, TCP streams and HTTP requests."""
