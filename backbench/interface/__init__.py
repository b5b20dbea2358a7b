"""Scripting a bench from Python. The command line calls the same steps. See docs/how-to/python.md."""
