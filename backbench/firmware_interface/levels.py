"""What each RC level of a front end reflects and harvests. See docs/reference/firmware.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

FrontEnd = Literal["taps", "on-off", "three-state"]
FRONT_ENDS: tuple[FrontEnd, ...] = get_args(FrontEnd)  # In the order of their codes on the wire.
SHARE_UNITS = 10_000
MAX_PULSED_LEVELS = 11  # No more fit in the handshake.

_DEFAULT_TAP_RCS = (0.05, 0.15, 0.35, 0.6)
# Whole ticks at both default tones, 80 and 100 kHz.
_DEFAULT_PULSE_SHARES = {"on-off": (0.1, 0.2, 0.3, 0.5), "three-state": (0.15, 0.25, 0.4, 0.6)}


@dataclass(frozen=True)
class Level:
    """A tag that answers at this level under P watts harvests `time_share * psi(absorbed * P)`."""

    rc: float
    """Power in the first sidebands, against that of a square wave between +1 and -1."""
    reflected: float
    """All the power that is reflected, as a share of P. Other tags recycle this."""
    absorbed: float
    time_share: float
    pulse_share: float = 1.0
    """The share of the time for which the switch reflects."""
    mean_reflection: float = 0.0
    """The reflection coefficient's mean over a period of the subcarrier."""

    @property
    def amplitude(self) -> float:
        """The size of the reflection coefficient while the switch reflects."""
        return math.sqrt(self.reflected / self.pulse_share)


def harmonic(front_end: FrontEnd, pulse_share: float, order: int) -> float:
    """Return c[order], where a lossless switch reflects mean + sum(c[n] cos(n phase)).

    Phase 0 is the middle of the positive pulse. Multiply by `Level.amplitude` for a real switch.
    """
    if front_end == "on-off":
        return 2 / (math.pi * order) * math.sin(math.pi * order * pulse_share)
    return 4 / (math.pi * order) * math.sin(math.pi * order * pulse_share / 2) if order % 2 else 0.0


def lossless_rc(front_end: FrontEnd, pulse_share: float) -> float:
    return (harmonic(front_end, pulse_share, 1) * math.pi / 4) ** 2


def widest_pulse_share(front_end: FrontEnd) -> float:
    """Return the share that gives the highest RC."""
    return 0.5 if front_end == "on-off" else 1.0


def level_of(front_end: FrontEnd, rc: float, pulse_share: float = 1.0) -> Level:
    """Return the level that shows this RC with pulses of this share. What is missing is the switch's loss."""
    if front_end == "taps":
        return Level(rc, rc, 1 - rc, 1.0)
    held = min(1.0, rc / lossless_rc(front_end, pulse_share))
    mean = math.sqrt(held) * pulse_share if front_end == "on-off" else 0.0
    # The switch divides time, but a capacitor that outlasts a period makes the rectifier act as under the
    # mean power: see benchmarks/chopped_rectifier.py.
    return Level(rc, held * pulse_share, 1 - pulse_share, 1.0, pulse_share, mean)


def default_levels(
    front_end: FrontEnd, rc_levels: Sequence[float] | None = None, switch_loss_db: float = 0.0
) -> tuple[Level, ...]:
    """Return a front end's default levels, or those that give `rc_levels`, rounded as a board reports them.

    A reflection passes the switch twice, so it loses `switch_loss_db` twice. Raises `ValueError` for levels
    that the front end cannot make.
    """
    if front_end == "taps":
        return tuple(level_of(front_end, rc) for rc in rc_levels or _DEFAULT_TAP_RCS)
    held = 10 ** (-2 * switch_loss_db / 10)
    if rc_levels:
        if len(rc_levels) > MAX_PULSED_LEVELS:
            raise ValueError(f"this {front_end} front end has {MAX_PULSED_LEVELS} levels at most")
        pairs = [(rc, _pulse_share(front_end, rc, held)) for rc in rc_levels]
    else:
        pairs = [(held * lossless_rc(front_end, share), share) for share in _DEFAULT_PULSE_SHARES[front_end]]
    return tuple(level_of(front_end, _rounded(rc), _rounded(share)) for rc, share in pairs)


def _pulse_share(front_end: FrontEnd, rc: float, held: float) -> float:
    widest = widest_pulse_share(front_end)
    highest_rc = held * lossless_rc(front_end, widest)
    if _rounded(rc) > _rounded(highest_rc):
        raise ValueError(f"this {front_end} front end reaches an RC of {highest_rc:.4g} at most, not {rc:g}")
    return widest * math.asin(math.sqrt(min(1.0, rc / highest_rc))) / (math.pi / 2)


def _rounded(share: float) -> float:
    return max(1, round(share * SHARE_UNITS)) / SHARE_UNITS
