"""A pseudo-terminal with a tag at its far end, so that tests go through the real pyserial."""

import os
import select
import threading
from contextlib import contextmanager

import pytest

# Long enough that a loaded machine never causes a repeat, which would move a tag's virtual clock.
PATIENT_S = 60


@contextmanager
def pty_port(exchange, whole_requests=True):
    """Yield a device path. `exchange` gets each whole request, or else bytes as they come, and answers."""
    if not hasattr(os, "openpty"):
        pytest.skip("this system has no pseudo-terminals")
    far_end, near_end = os.openpty()
    stop_reader, stop_writer = os.pipe()

    def serve():
        pending = b""
        while stop_reader not in select.select([far_end, stop_reader], [], [])[0]:
            pending += os.read(far_end, 4096)
            if not whole_requests or (len(pending) > 1 and pending.endswith(b"\0")):
                os.write(far_end, exchange(pending))
                pending = b""

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield os.ttyname(near_end)
    finally:
        os.write(stop_writer, b"!")
        thread.join()
        for descriptor in (far_end, near_end, stop_reader, stop_writer):
            os.close(descriptor)
