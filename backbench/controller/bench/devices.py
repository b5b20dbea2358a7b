"""An open bench, as the loop sees it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from backbench.drivers.radio import Radio
from backbench.firmware_interface.fleet import Fleet


@dataclass(frozen=True)
class Bench:
    radio: Radio
    fleet: Fleet
    sleep: Callable[[float], None] = time.sleep
    now_s: Callable[[], float] = time.time
    # The simulator sets its clock and its noise by the round's index.
    start_round: Callable[[int], None] = lambda index: None
    # The simulator waits for this time, at which the round before ended.
    catch_up: Callable[[float], None] = lambda time_s: None
