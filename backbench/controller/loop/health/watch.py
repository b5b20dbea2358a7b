"""The evidence that takes an experiment of its own, and when it is worth one."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from backbench.controller.air.exchange import Air
from backbench.controller.air.interference import LISTEN_S, Interference, measure_silence
from backbench.controller.sounding.sounder import Sounder
from backbench.controller.store.records import Round

_ROUTINE_S = 30.0
_SOONEST_S = 1.5  # while packets are lost, so that listening never takes most of a run's time
_MEMORY_S = 60.0
_ENOUGH_BURSTS = 3
_PATIENCE = 8  # listens in a row that must hear nothing before an interferer counts as gone


@dataclass(frozen=True)
class Watch:
    listened_s: float | None = None  # on the bench's clock
    floor_w_per_hz: float = 0.0
    interference: Interference | None = None  # its share is the mean of the recent listens
    listens: float = 0.0  # the weight of those
    quiet_listens: int = 0
    # For each tag that has lost sync, by index: how far the oscillator's leakage is over its detector's
    # threshold. It is 0 for a tag that heard when it was tried, and None for one that heard at no level.
    flooding_db: tuple[tuple[int, float | None], ...] = ()
    flooding_s: float | None = None

    def after(self, air: Air, sounder: Sounder, record: Round) -> Watch:
        """Follow up what went wrong in a round. A round that went well costs nothing, but a rare listen."""
        watch = self.listened(air) if self._is_listen_due(air.now_s(), record) else self
        unsynced = [tag for tag, row in enumerate(record.tags) if row.cause == "no sync"]
        return watch._with_flooding(air, sounder, unsynced) if unsynced else watch

    def listened(self, air: Air) -> Watch:
        silence = measure_silence(air.listen(LISTEN_S), air.config)
        new, old = silence.interference, self.interference
        age_s = np.inf if self.listened_s is None else abs(air.now_s() - self.listened_s)
        # Long bursts show their share only over many listens, the quiet ones too. Short ones need no more.
        is_enough = old is None and silence.bursts >= _ENOUGH_BURSTS
        listens = 1.0 if is_enough else 1 + self.listens * float(np.exp(-age_s / _MEMORY_S))
        quiet_listens = 0 if new else self.quiet_listens + 1
        if interference := (new or old) if quiet_listens < _PATIENCE else None:
            before = old.share if old else 0.0
            interference = replace(
                interference, share=before + ((new.share if new else 0.0) - before) / listens
            )
        return replace(
            self,
            listened_s=air.now_s(),
            floor_w_per_hz=silence.floor_w_per_hz,
            interference=interference,
            listens=listens,
            quiet_listens=quiet_listens,
        )

    def _is_listen_due(self, now_s: float, record: Round) -> bool:
        if self.listened_s is None or record.status != "ok":
            return True
        is_troubled = self.interference or any(
            row.cause or (row.delivered_bits or 0) < 8 * (row.payload_bytes or 0) * (row.packets_heard or 0)
            for row in record.tags
        )
        return abs(now_s - self.listened_s) > (_SOONEST_S if is_troubled else _ROUTINE_S)

    def _with_flooding(self, air: Air, sounder: Sounder, tags: list[int]) -> Watch:
        known = dict(self.flooding_db)
        is_fresh = self.flooding_s is not None and abs(air.now_s() - self.flooding_s) <= _ROUTINE_S
        due = [tag for tag in tags if not is_fresh or known.get(tag, 0.0) == 0]
        for tag, excess_db in sounder.measure_flooding(due).items():
            # Leakage that is close to the threshold floods a detector only now and then.
            known[tag] = (known.get(tag) or 0.0) if excess_db == 0 else excess_db
        tried_s = self.flooding_s if is_fresh else air.now_s()
        return replace(self, flooding_db=tuple(sorted(known.items())), flooding_s=tried_s)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"flooding_db": [list(pair) for pair in self.flooding_db]}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Watch:
        nested: dict[str, Any] = {
            "interference": data["interference"] and Interference(**data["interference"]),
            "flooding_db": tuple(map(tuple, data["flooding_db"])),
        }
        return cls(**data | nested)
