"""Opens a tag's serial port with pyserial, and waits for the tag to answer."""

from __future__ import annotations

import errno
import math
import os
import sys
from contextlib import suppress

import serial

from backbench.common.errors import InputError
from backbench.firmware_interface.link import TagError, TagLink, TagSilentError
from backbench.firmware_interface.messages import BAUD_RATE, Identity

if sys.platform == "win32":
    _TERMINAL_ERRORS = ()
else:
    import termios

    _TERMINAL_ERRORS = (termios.error,)  # pyserial lets it through, and it is no OSError.

# The longest request takes 7 ms on the line, and a USB adapter may hold the reply back for 16 ms.
REPLY_TIMEOUT_S = 0.15
# Opening its port resets an Arduino, whose bootloader then runs for up to 2 s.
BOOT_TIMEOUT_S = 3.0
_WRITE_TIMEOUT_S = 2.0

_MISSING = (
    "there is no such port; plug the tag in, and list ports with `python -m serial.tools.list_ports -v`"
)
_BUSY = "the port is busy; close the serial monitor or other run that holds it, and give each tag its own"
_DENIED = (
    "no permission to open the port; join its group (`sudo usermod -aG dialout $USER` on Debian), "
    "then log in again"
)
_ADVICE_BY_ERRNO = {
    **dict.fromkeys((errno.ENOENT, errno.ENODEV, errno.ENXIO), _MISSING),
    errno.EIO: "the port failed as it was opened; check its cable and hub, and plug the tag in again",
    **dict.fromkeys((errno.EBUSY, errno.EAGAIN), _BUSY),
    **dict.fromkeys((errno.EACCES, errno.EPERM), _DENIED),
}
# On Windows pyserial keeps only the cause's name, and "access denied" there means that the port is open.
_ADVICE_BY_TEXT = {
    "FileNotFoundError": _MISSING,
    "PermissionError": _BUSY,
    "Could not configure port": "this is not a serial port",
}


class SerialStream:
    """A `ByteStream` on a device path or a pyserial URL, which no other backbench can open meanwhile."""

    def __init__(self, port: str, name: str, reply_timeout_s: float = REPLY_TIMEOUT_S) -> None:
        try:
            self._serial = serial.serial_for_url(port, BAUD_RATE, do_not_open=True)
            self._serial.timeout = reply_timeout_s
            self._serial.exclusive = True
            if not port.lower().startswith("rfc2217://"):  # That handler refuses a write timeout.
                self._serial.write_timeout = _WRITE_TIMEOUT_S
            self._serial.open()  # It passes over the error that DTR gives on a pty.
        except OSError as error:
            raise TagError(f"{name}: {_advice(error)}") from error
        except _TERMINAL_ERRORS as error:
            raise TagError(f"{name}: {_advice(OSError(*error.args))}") from error
        except (ValueError, KeyError) as error:
            raise InputError(f"{name}: this is neither a device nor a pyserial URL: {error}") from error
        # Only real ports on Linux have this mode; without it an FTDI adapter is merely slower.
        with suppress(AttributeError, NotImplementedError, ValueError, OSError):
            self._serial.set_low_latency_mode(True)

    def write(self, data: bytes) -> None:
        self._serial.write(data)

    def read(self) -> bytes:
        first = self._serial.read(1)
        return first and first + self._serial.read(self._serial.in_waiting)

    def close(self) -> None:
        self._serial.close()


def open_tag(
    port: str,
    name: str | None = None,
    *,
    reply_timeout_s: float = REPLY_TIMEOUT_S,
    boot_timeout_s: float = BOOT_TIMEOUT_S,
) -> tuple[TagLink, Identity]:
    """Open a device path or pyserial URL and shake hands. The caller closes the link.

    Errors start with `name`, which defaults to the port. After any error the port is closed.
    """
    if not port.strip():
        raise InputError(f"{name or 'tag'}: the port is empty; give one such as /dev/ttyUSB0 or COM3")
    name = name or port
    link = TagLink(SerialStream(port, name, reply_timeout_s), name)
    try:
        return link, _shake_hands(link, reply_timeout_s, boot_timeout_s)
    except BaseException:
        with suppress(OSError):
            link.close()
        raise


def _shake_hands(link: TagLink, reply_timeout_s: float, boot_timeout_s: float) -> Identity:
    try:
        identity = link.hello(attempts=max(1, math.ceil(boot_timeout_s / reply_timeout_s)))
    except TagSilentError:
        raise TagSilentError(
            f"{link.name}: the port opens, but no tag answered in {boot_timeout_s:g} s; check that this is "
            "the tag's port and that the board runs the backbench firmware (docs/reference/firmware.md)"
        ) from None
    link.retries = 0  # Waiting for the bootloader says nothing about the line.
    return identity


def _advice(error: OSError) -> str:
    if error.errno is not None:
        return _ADVICE_BY_ERRNO.get(error.errno, f"cannot open the port: {os.strerror(error.errno)}")
    return next((advice for text, advice in _ADVICE_BY_TEXT.items() if text in str(error)), str(error))
