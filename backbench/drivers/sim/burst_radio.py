"""The simulated USRP: a radio that sends a frame exactly as often as it is asked to."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray
from backbench.drivers.radio import Capture
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.soapy.radio import EXTRA_CAPTURE_SAMPLES, LEADS_S

# How long after its time stamp a sample comes back, through the filters of both directions.
DELAY_SAMPLES = 40


class SimBurstRadio(SimRadio):
    def burst(self, counts: ComplexArray, passes: int, *, capture: bool) -> Capture | None:
        self._require(passes >= 1, f"a burst of {passes} passes")
        world, samples = self._world, passes * counts.shape[1]
        self.silence()
        world.advance(LEADS_S[0])
        before = world.listen(DELAY_SAMPLES)
        self.transmit(counts)
        if not capture:
            world.advance(samples / world.sample_rate_hz)
            self.silence()
            world.advance(EXTRA_CAPTURE_SAMPLES / world.sample_rate_hz)
            return None
        # `listen` lets one more sample pass than it returns, which must not be one of a further pass.
        during = world.listen(samples - 1)
        self.silence()
        after = world.listen(EXTRA_CAPTURE_SAMPLES - DELAY_SAMPLES + 1)
        return Capture(self.chains.from_air(np.hstack([before, during, after]), self._rx_gain_db))
