"""Errors that users see. Each kind carries the exit code of the command line."""


class BackbenchError(Exception):
    """An error whose message is complete enough to show without a traceback."""

    exit_code = 1


class BenchError(BackbenchError):
    """A radio, tag, instrument or disk failed."""

    exit_code = 1


class SetupError(BenchError):
    """Something is not installed, so trying again would not help."""


class InputError(BackbenchError, ValueError):
    """A file, key or argument is wrong. The message names the file, the place and the cause."""

    exit_code = 2
