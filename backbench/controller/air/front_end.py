"""The one way to the radio: watts become counts here, and nothing passes that is over a limit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm, to_db, to_dbm
from backbench.controller.air.limits import PowerLimits
from backbench.controller.config import Config
from backbench.drivers.radio import FULL_SCALE_COUNTS, MIN_TX_GAIN_DB, TX_GAIN_STEP_DB, Radio

_TX_BACKOFF_DB = 3.0
# Dither and rounding move each part of a sample by at most 1.5 counts.
_SAMPLE_ERROR_COUNTS = 2.2


class LimitError(BenchError):
    """A frame was over a limit and was not sent. Trying again would not help."""


@lru_cache(maxsize=1)
def _dither() -> ComplexArray:
    """Triangular dither makes the rounding error white, and the same under every beam and in silence."""
    parts = np.random.default_rng(0).triangular(-1, 0, 1, 2 * 2**19).astype(np.float32)
    return parts.view(np.complex64)


class FrontEnd:
    """Gains change only through `set_peak` and `set_rx_gain`, after which channels must be sounded again."""

    def __init__(self, radio: Radio, config: Config) -> None:
        settings = config.radio
        self.radio = radio
        self.leakage: ComplexArray = np.zeros((settings.rx_antennas, settings.tx_antennas), complex)
        self._config = config
        tx_dbm, rx_dbm = settings.full_scales
        self._tx_full_scale_dbm = np.array(tx_dbm)
        self._rx_full_scale_dbm = np.array(rx_dbm) + settings.rx_attenuation_db
        self.tx_gain_db = MIN_TX_GAIN_DB
        self.rx_gain_range_db = radio.rx_gain_range_db()
        self.set_rx_gain(self.rx_gain_range_db[0])

    def set_peak(self, antenna_w: float) -> None:
        """Set the transmit gain so that this power on one antenna is a little under full scale."""
        wanted_db = to_dbm(antenna_w) + _TX_BACKOFF_DB - self._tx_full_scale_dbm.min()
        gain_db = min(max(math.ceil(wanted_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB, MIN_TX_GAIN_DB), 0.0)
        self.radio.set_tx_gain_db(gain_db)
        self.tx_gain_db = gain_db

    @contextmanager
    def turned_down(self, by_db: float) -> Iterator[float]:
        """Lower the transmit gain within this block, and yield the power that an antenna can then send."""
        gain_db = self.tx_gain_db
        lower_db = max(gain_db - by_db, MIN_TX_GAIN_DB)
        self.radio.set_tx_gain_db(lower_db)
        self.tx_gain_db = lower_db
        # After an error the gain stays low, which is the safe side.
        yield from_dbm(float(self._tx_full_scale_dbm.min()) + lower_db - _TX_BACKOFF_DB / 2)
        self.radio.set_tx_gain_db(gain_db)
        self.tx_gain_db = gain_db

    def set_rx_gain(self, gain_db: float) -> None:
        """Set the nearest gain that the radio has, rounding down."""
        low_db, high_db = self.rx_gain_range_db
        whole_db = float(max(math.floor(min(gain_db, high_db)), math.ceil(low_db)))
        self.radio.set_rx_gain_db(whole_db)
        self.rx_gain_db = whole_db

    @property
    def is_rx_gain_lowest(self) -> bool:
        return self.rx_gain_db < self.rx_gain_range_db[0] + 1

    def rx_gain_for(self, received_w: float) -> float:
        """Return the gain that leaves the headroom above this power at a receive antenna."""
        return self.rx_gain_db + to_db(self._unclipped_w / max(received_w, 1e-30))

    @property
    def _unclipped_w(self) -> float:
        headroom_db = self._config.radio.rx_headroom_db
        return from_dbm(float(self._rx_full_scale_dbm.min()) - self.rx_gain_db - headroom_db)

    @property
    def rx_root_w_per_count(self) -> FloatArray:
        return np.asarray(np.sqrt(from_dbm(self._rx_full_scale_dbm - self.rx_gain_db)) / FULL_SCALE_COUNTS)

    @property
    def _tx_root_w_per_count(self) -> FloatArray:
        return np.asarray(np.sqrt(from_dbm(self._tx_full_scale_dbm + self.tx_gain_db)) / FULL_SCALE_COUNTS)

    @property
    def beam_limits(self) -> PowerLimits:
        """The limits for choosing beams: within these, a frame passes `transmit` and does not clip."""
        limits = PowerLimits.of(self._config, self.leakage)
        # Half the headroom absorbs the leakage's drift, so that it does not hold the plan back.
        unclipped_w = self._unclipped_w * from_db(self._config.radio.rx_headroom_db / 2)
        limits = replace(limits, receiver_w=min(limits.receiver_w, unclipped_w))
        return limits.allowing_for(_SAMPLE_ERROR_COUNTS * float(self._tx_root_w_per_count.max()))

    def transmit(self, sent: ComplexArray) -> None:
        """Repeat antennas x samples of square-root watts."""
        self.radio.transmit(self.to_counts(sent))

    def to_counts(self, sent: ComplexArray) -> ComplexArray:
        """Return what the radio is to be given, or raise if that is over a limit."""
        scale = self._tx_root_w_per_count.astype(np.float32)[:, None]
        counts = np.asarray(sent / scale + np.resize(_dither(), sent.shape), dtype=np.complex64)
        parts = counts.view(np.float32)
        np.rint(parts, out=parts)
        loads = PowerLimits.of(self._config, self.leakage).loads(counts * scale)
        loads["the converter's full scale"] = (float(np.abs(parts).max()) / FULL_SCALE_COUNTS) ** 2
        for key, load in loads.items():
            if not load <= 1:
                raise LimitError(f"a frame was not sent, because it is {to_db(load):.2f} dB over {key}")
        return counts
