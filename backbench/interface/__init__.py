"""Running and scripting a bench from Python. The command line calls the same steps. See docs/python.md."""
