"""Opens a bench's devices and keeps them safe. The guard process imports this package: keep it light."""

from backbench._moved import moved_names

__getattr__ = moved_names(__name__)
