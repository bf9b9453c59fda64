"""Unmodified Linux programs as network functions. A manifest says how to run one; see docs/programs.md."""

from nf_containers.programs.function import function_class

__all__ = ["function_class"]
