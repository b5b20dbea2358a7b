"""The closed loop and everything that a user runs."""

from backbench._moved import resolve_old_paths

resolve_old_paths()
