"""Runs and replays: how fast they go, their traffic and events, and what is kept of them."""
