"""Runs a manifest's commands: their image, sandbox, priority and logs."""
