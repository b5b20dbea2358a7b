"""One round, and a run of them."""

from backbench._moved import moved_names

__getattr__ = moved_names(__name__)
