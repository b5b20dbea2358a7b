"""The simulator's tag, behind the same methods as the emulated one."""

import copy

import numpy as np

from backbench.drivers.sim import tag_air
from backbench.drivers.sim.tag_firmware import TagFirmware
from tests.firmware.schedules import CLOCK_HZ, IDENTITY, MS

_BYTE_TICKS = 1389


class SimulatedTag:
    def __init__(self, identity=IDENTITY):
        self.identity = identity
        self.now = 0
        self._tag = TagFirmware(identity)
        self._passes = {}
        self._edges = np.empty(0)
        self._starts, self._volts = [0], [0.0]

    def run(self, ticks):
        since_s, self.now = self.now / CLOCK_HZ, self.now + max(0, int(ticks))
        zeros_s = tag_air.find_time_zeros(self._edges / CLOCK_HZ, first_edge_rises=True)
        now_s = self.now / CLOCK_HZ
        self._tag.run_until(now_s, list(zeros_s[(since_s < zeros_s) & (zeros_s <= now_s)]))
        self._tag.meter(since_s, self._read_adc)
        self._passes |= {id(one): one for one in self._tag.passes}

    def reset(self):
        self._tag.reset(self.now / CLOCK_HZ)
        self.run(2 * MS)

    def drive_sync(self, edges):
        self._edges = np.append(self._edges, edges)

    def drive_harvester(self, starts, volts):
        self._starts += list(starts)
        self._volts += list(volts)

    def exchange(self, data):
        self.run(len(data) * _BYTE_TICKS)
        said = self._tag.receive(data)
        self.run(len(said) * _BYTE_TICKS + MS)
        return said

    def reflection(self, ticks):
        tag, times_s = copy.copy(self._tag), np.asarray(ticks) / CLOCK_HZ
        tag.passes = list(self._passes.values())
        gamma = np.zeros(times_s.size)
        for one, slot, span in tag_air.reflecting_slots(tag, times_s):
            wave = tag_air.reflection(tag, one, slot, times_s[span], band_hz=3e6)
            # The wave has nine harmonics at most. Put it back on the switch's states.
            if self.identity.front_end == "taps":
                gamma[span] = np.copysign(np.sqrt(self.identity.rc_levels[slot.level]), wave)
            else:
                gamma[span] = np.sign(wave) * (abs(wave) > 0.5)
        return gamma

    def _read_adc(self, times_s):
        volts = np.array(self._volts)[np.searchsorted(self._starts, times_s * CLOCK_HZ, side="right") - 1]
        full_scale = 2**IDENTITY.adc_bits
        return np.minimum(volts / IDENTITY.adc_full_scale_v * full_scale, full_scale - 1).astype(np.int64)
