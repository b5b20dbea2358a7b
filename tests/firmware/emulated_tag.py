"""The real .hex under simavr. Times are cycles, and pass only when a test says so."""

import ctypes
from contextlib import closing, contextmanager

import numpy as np

from backbench.firmware_interface import framing
from backbench.firmware_interface.messages import REPLY_FLAG
from backbench.firmware_interface.serial_port import open_tag
from tests.firmware.schedules import IDENTITY, MS
from tests.firmware_interface.pty_port import PATIENT_S, pty_port

_TO_TAG, _SYNC_LEVELS, _MILLIVOLTS, _FROM_TAG, _PINS = range(5)
_FIGURES = ("now", "unsent_bytes", "lost_bytes", "stack_bytes")
PULSE_PIN, REFLECT_PIN, SIGN_PIN, SELECT_SHIFT = 0x02, 0x04, 0x08, 4
_BOOT_TICKS = 2 * MS
_LONGEST_PAUSE_TICKS = 15 * MS
# A refusal with a status that no tag has, so that a missing reply fails a test at once.
_NO_REPLY = 0xEE


@contextmanager
def linked(tag):
    """The product's own link to `tag`, through pyserial."""

    def exchange(request):
        said = tag.exchange(request)
        if framing.Deframer().feed(said):
            return said
        version, sequence, command = framing.Deframer().feed(request)[0][:3]
        return framing.encode(bytes([version, sequence, command | REPLY_FLAG, _NO_REPLY]))

    with pty_port(exchange) as port:
        opened, _ = open_tag(port, reply_timeout_s=PATIENT_S)
        with closing(opened):
            yield opened


def load_emulator(path):
    library = ctypes.CDLL(str(path))
    handle, number, integer = ctypes.c_void_p, ctypes.c_int64, ctypes.c_int
    for name, result, arguments in [
        ("open", handle, [ctypes.c_char_p, integer]),
        ("run", integer, [handle, number]),
        ("add", None, [handle, integer, np.ctypeslib.ndpointer(np.int64, flags="C"), number]),
        ("list", number, [handle, integer, ctypes.POINTER(ctypes.POINTER(number))]),
        ("figure", number, [handle, integer]),
        ("register", integer, [handle, integer]),
        *((name, None, [handle]) for name in ("reset", "hang", "close")),
    ]:
        function = getattr(library, f"emulator_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class EmulatedTag:
    def __init__(self, library, hex_path, identity=IDENTITY):
        self.identity = identity
        self._library = library
        self._handle = library.emulator_open(bytes(hex_path), round(identity.adc_full_scale_v * 1e3))
        assert self._handle, f"simavr cannot read {hex_path}"
        self._bytes_read = 0
        self.run(_BOOT_TICKS)

    def __getattr__(self, name):
        if name not in _FIGURES:
            raise AttributeError(name)
        return self._library.emulator_figure(self._handle, _FIGURES.index(name))

    def close(self):
        self._library.emulator_close(self._handle)

    def run(self, ticks):
        assert self._library.emulator_run(self._handle, max(0, int(ticks))), "the processor crashed"

    def reset(self):
        self._library.emulator_reset(self._handle)
        self.run(_BOOT_TICKS)

    def hang(self):
        self._library.emulator_hang(self._handle)

    def register(self, address):
        return self._library.emulator_register(self._handle, address)

    def drive_sync(self, edges):
        """Add edges to come. The line rests low, so the first one rises."""
        self._add(_SYNC_LEVELS, np.asarray(edges, np.int64) << 16 | 1 - np.arange(len(edges)) % 2)

    def drive_harvester(self, starts, volts):
        """Add voltage steps to come."""
        millivolts = np.round(np.asarray(volts) * 1e3).astype(np.int64)
        self._add(_MILLIVOLTS, np.asarray(starts, np.int64) << 16 | millivolts)

    def send(self, data):
        """Put bytes on the line, back to back, without letting time pass."""
        self._add(_TO_TAG, np.frombuffer(data, np.uint8).astype(np.int64))

    def exchange(self, data):
        """Send bytes, and return what the tag says until its line goes quiet."""
        self.send(data)
        said, quiet_since = b"", self.now
        while self.now - quiet_since < (MS if said.endswith(b"\0") else _LONGEST_PAUSE_TICKS):
            self.run(MS // 2)
            news = self._list(_FROM_TAG)[self._bytes_read :].astype(np.uint8).tobytes()
            self._bytes_read += len(news)
            said += news
            if news or self.unsent_bytes:
                quiet_since = self.now
        return said

    def pin_changes(self):
        """Return the cycle of each change of the switch's pins, and their state from then on."""
        entries = np.append(0, self._list(_PINS))
        return entries >> 16, entries & 0xFF

    def reflection(self, ticks):
        """Return the reflection coefficient that an ideal switch on these pins would make."""
        cycles, states = self.pin_changes()
        pins = states[np.searchsorted(cycles, ticks, side="right") - 1]
        if self.identity.front_end == "on-off":
            return 1.0 * (pins & PULSE_PIN > 0)
        if self.identity.front_end == "three-state":
            amplitude = 1.0 * (pins & PULSE_PIN > 0)
        else:
            amplitude = np.sqrt(self.identity.rc_levels)[pins >> SELECT_SHIFT] * (pins & REFLECT_PIN > 0)
        return np.where(pins & SIGN_PIN, amplitude, -amplitude)

    def _add(self, which, values):
        self._library.emulator_add(self._handle, which, values, len(values))

    def _list(self, which):
        values = ctypes.POINTER(ctypes.c_int64)()
        count = self._library.emulator_list(self._handle, which, ctypes.byref(values))
        return np.ctypeslib.as_array(values, (count,)).copy() if count else np.empty(0, np.int64)
