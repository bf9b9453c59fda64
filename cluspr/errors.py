"""Failures that are explained to the user rather than shown as a traceback."""

from topologies.errors import unknown as unknown


class ClusprError(Exception):
    """Something failed, and the message says what. Commands exit with status 1."""


class InputError(ClusprError, ValueError):
    """The user's file, option or request is wrong. Commands exit with status 2."""


class CapacityError(ClusprError):
    """A node, instance or link has no room for what was asked of it."""
