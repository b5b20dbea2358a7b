"""The `Radio` of a real board. Any failure drops the connection and mutes over a new one."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from backbench.common.errors import BenchError, SetupError
from backbench.common.units import ComplexArray
from backbench.drivers.ad9361 import connection
from backbench.drivers.ad9361.board import KERNEL_BLOCKS, Board, limits, set_all, when_free
from backbench.drivers.ad9361.library import load_adi
from backbench.drivers.ad9361.mute import mute, mute_anew
from backbench.drivers.radio import (
    BUFFER_ALIGN_SAMPLES,
    BYTES_PER_SAMPLE,
    FULL_SCALE_COUNTS,
    MAX_BUFFER_BYTES,
    MIN_TX_GAIN_DB,
    TX_GAIN_STEP_DB,
    Capture,
    RadioError,
    RadioSettings,
)

_DAC_SCALE = 16  # The converter takes the top 12 bits of each 16.
_FLUSH_SAMPLES = 4096
_JUST_NOW_S = 1.0
_STATUS_REGISTER = 0x80000088
_STATUS_LAG_SAMPLES = 256  # twice what the FPGA may take to report that it is no longer idle
_CLEAR_STATUS = 0x7
_RX_OVERFLOW = 0x4
_TX_UNDERFLOW = 0x1
_Result = TypeVar("_Result")


class MutedElsewhereError(RadioError):
    """Another process has muted the radio."""


class Ad9361Radio:
    """It refuses all calls until `open`. `wait` spends the time that a capture takes."""

    def __init__(self, settings: RadioSettings, wait: Callable[[float], None] = time.sleep) -> None:
        self.is_transmitting = False
        self.needs_mute = False
        self._uri = connection.check_uri(settings.uri)
        self._settings = settings
        self._wait = wait
        self._tx_gain_db = MIN_TX_GAIN_DB
        self._last_frame_gain_db: float | None = None
        self._refusal = f"radio {self._uri}: it is not open"
        self._board: Board | None = None
        self._context: Any = None
        self._recording: object = None
        self._mute_failure = ""
        self._next_mute_s = 0.0

    def open(self, claim: Callable[[str | None], None] = lambda serial: None) -> None:
        """Mute and tune. `claim` gets the board's serial number before anything is changed, and may raise."""
        load_adi(self._settings.board)
        self._context = connection.connect(self._uri, self._settings.timeout_s)
        try:
            claim(self._context.attrs.get("hw_serial"))
        except BaseException:
            self._context = None
            raise
        self.needs_mute = True
        self._guarded("setting up", self._set_up)

    def read_back(self) -> dict[str, Any]:
        own = {"board": self._settings.board, "uri": self._uri, "tx_gain_db": self._tx_gain_db}
        return own | self._call("reading its settings", Board.read_back)

    def rx_gain_range_db(self) -> tuple[float, float]:
        return self._call("reading its gain range", lambda board: limits(board.rx_chains[0], "hardwaregain"))

    def set_rx_gain_db(self, gain_db: float) -> None:
        low_db, high_db = self.rx_gain_range_db()
        self._require(low_db <= gain_db <= high_db and gain_db % 1 == 0, f"a receive gain of {gain_db} dB")
        self._call("setting its gain", lambda board: set_all(board.rx_chains, "hardwaregain", int(gain_db)))

    def set_tx_gain_db(self, gain_db: float) -> None:
        is_valid = MIN_TX_GAIN_DB <= gain_db <= 0 and gain_db % TX_GAIN_STEP_DB == 0
        self._require(is_valid, f"a transmit gain of {gain_db} dB")
        self._tx_gain_db = float(gain_db)

    def transmit(self, counts: ComplexArray) -> None:
        is_shaped = counts.ndim == 2 and len(counts) == self._settings.tx_antennas
        is_whole = is_shaped and counts.shape[1] % BUFFER_ALIGN_SAMPLES == 0 and self._fits(counts.shape[1])
        self._require(is_whole, f"a frame of {counts.shape} samples")
        # pyadi-iio casts without a check, so a sample beyond full scale would wrap round.
        peak = np.maximum(np.abs(counts.real).max(), np.abs(counts.imag).max())
        self._require(peak <= FULL_SCALE_COUNTS, f"a sample of {peak} counts")
        self._call("sending a frame", lambda board: self._transmit(board, np.rint(counts) * _DAC_SCALE))

    def capture(self, samples: int) -> Capture:
        return self.record(samples)()

    def record(self, samples: int) -> Callable[[], Capture]:
        """Return once the board holds the samples, with the call that fetches them."""
        self._require(self._fits(samples), f"a capture of {samples} samples")
        recording = self._recording = object()
        has_gap = self._call("capturing", lambda board: self._record(board, samples))

        def fetch() -> Capture:
            self._require(self._recording is recording, "a request for samples that it no longer holds")
            self._recording = None
            return Capture(self._call("capturing", lambda board: self._fetch(board, samples)), has_gap)

        return fetch

    def silence(self) -> None:
        self._call("ending a frame", self._silence)

    def mark_round(self, index: int) -> None:
        """Tell an emulated board which round begins. A real one has no use for it."""
        self._call("starting a round", lambda board: board.mark_round(index))

    def close(self) -> None:
        """Raises `BenchError` when the radio cannot be reached to be muted."""
        if self._context is not None:
            with suppress(RadioError):
                self._guarded("muting", lambda: mute(self._context, self._end_frame))
                self.needs_mute = False
            self._disconnect()
        if self.needs_mute:
            self._mute_anew()

    def _mute_anew(self) -> None:
        """An attempt that has just timed out is not repeated, as the user must hear of it soon."""
        start_s = time.monotonic()
        if start_s < self._next_mute_s:
            self._next_mute_s = 0.0
            raise BenchError(self._mute_failure)
        try:
            mute_anew(self._uri, self._settings.timeout_s)
        except BenchError as error:
            if time.monotonic() - start_s >= self._settings.timeout_s:
                self._mute_failure, self._next_mute_s = str(error), time.monotonic() + _JUST_NOW_S
            raise
        self.needs_mute = False

    def _set_up(self) -> None:
        mute(self._context)
        self._board = Board(self._context, self._settings)

    def _transmit(self, board: Board, samples: ComplexArray) -> None:
        self._silence(board)
        if self._tx_gain_db != self._last_frame_gain_db:
            # Samples left in the board's queues were never checked at this gain.
            self._push(board, np.zeros((1, _FLUSH_SAMPLES), np.complex64))
            self._wait(_FLUSH_SAMPLES / self._settings.sample_rate_hz)
            board.sdr.tx_destroy_buffer()
            self._last_frame_gain_db = self._tx_gain_db
        # Gains are set one by one. Set after the push, they would let tags meter a frame with half a beam.
        self.is_transmitting = True
        set_all(board.tx_chains[: len(samples)], "hardwaregain", self._tx_gain_db)
        self._push(board, samples)

    def _push(self, board: Board, samples: ComplexArray) -> None:
        """Every chain is fed, since one outside the buffer would get the tone generators."""
        rows = [*samples, *[np.zeros_like(samples[0])] * (board.chain_count - len(samples))]
        when_free(lambda: board.sdr.tx(rows if len(rows) > 1 else rows[0]))

    def _silence(self, board: Board) -> None:
        if self.is_transmitting:
            set_all(board.tx_chains[: self._settings.tx_antennas], "hardwaregain", MIN_TX_GAIN_DB)
            board.sdr.tx_destroy_buffer()
            self.is_transmitting = False
        _check_not_muted(board)

    def _record(self, board: Board, samples: int) -> bool:
        """A new buffer for each capture holds no old samples, and one block has no gap at any link speed."""
        size = samples + -samples % BUFFER_ALIGN_SAMPLES
        duration_s = size / self._settings.sample_rate_hz
        board.context.set_timeout(round(1e3 * (self._settings.timeout_s + 2 * duration_s)))
        board.sdr.rx_destroy_buffer()  # of a recording that was never fetched
        board.sdr.rx_buffer_size = size
        asked_s = time.monotonic()
        when_free(board.sdr._rx_init_channels)
        return self._watch_for_gap(board, asked_s, duration_s)

    def _fetch(self, board: Board, samples: int) -> ComplexArray:
        size = board.sdr.rx_buffer_size
        counts = np.atleast_2d(np.asarray(board.sdr.rx(), dtype=np.complex64))
        board.sdr.rx_destroy_buffer()
        board.context.set_timeout(round(1e3 * self._settings.timeout_s))
        if counts.shape != (board.chain_count, size):
            raise RadioError(f"it returned {counts.shape} samples, not {(board.chain_count, size)}")
        _check_not_muted(board)
        return np.ascontiguousarray(counts[: self._settings.rx_antennas, :samples])

    def _watch_for_gap(self, board: Board, asked_s: float, duration_s: float) -> bool:
        """Wait while the first block fills, and return whether the FPGA lost samples meanwhile."""
        filled_s = time.monotonic() + duration_s
        flags = [(board.adc, _RX_OVERFLOW)] + [(board.dac, _TX_UNDERFLOW)] * self.is_transmitting
        if not self._settings.use_overflow_flags or "direct_reg_access" not in board.adc.debug_attrs:
            flags = []
        # An idle stream holds its flag high, and a flag that is cleared too soon rises again.
        time.sleep(_STATUS_LAG_SAMPLES / self._settings.sample_rate_hz)
        for device, _ in flags:
            device.reg_write(_STATUS_REGISTER, _CLEAR_STATUS)
        self._wait(max(0.0, filled_s - time.monotonic()))
        raised = [mask for device, mask in flags if device.reg_read(_STATUS_REGISTER) & mask]
        # Once all blocks are full the receiver overflows anyway, which does the first block no harm.
        is_late = time.monotonic() - asked_s >= KERNEL_BLOCKS * duration_s
        return _TX_UNDERFLOW in raised or (_RX_OVERFLOW in raised and not is_late)

    def _fits(self, samples: int) -> bool:
        return 0 < samples * self._open_board().chain_count * BYTES_PER_SAMPLE <= MAX_BUFFER_BYTES

    def _require(self, condition: object, request: str) -> None:
        self._open_board()
        if not condition:
            raise RadioError(f"radio {self._uri}: it cannot take {request}")

    def _open_board(self) -> Board:
        if self._board is None:
            raise RadioError(self._refusal)
        return self._board

    def _call(self, doing: str, action: Callable[[Board], _Result]) -> _Result:
        self._open_board()
        return self._guarded(doing, lambda: action(self._open_board()))

    def _guarded(self, doing: str, action: Callable[[], _Result]) -> _Result:
        try:
            return action()
        except BaseException as error:  # pyadi-iio raises plain `Exception`s.
            _forget_locals(error)
            cause = connection.describe(error) if isinstance(error, Exception) else "interrupted"
            self._refusal = f"radio {self._uri}, while {doing}: {cause}"
            self._disconnect()
            with suppress(BenchError):
                self._mute_anew()
            if not isinstance(error, Exception):
                raise
            kind = type(error) if isinstance(error, RadioError | SetupError) else RadioError
            raise kind(self._refusal) from None

    def _end_frame(self) -> None:
        if self._board:
            self._board.sdr.tx_destroy_buffer()

    def _disconnect(self) -> None:
        if self._board:
            self._board.abandon()
        self._board = self._context = None


def _check_not_muted(board: Board) -> None:
    if board.is_powered_down:
        raise MutedElsewhereError("another process has muted it")


def _forget_locals(error: BaseException | None) -> None:
    """A traceback keeps the context open through its frames, and USB allows no second one."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
