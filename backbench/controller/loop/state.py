"""All that lasts from one round to the next. It is stored with each round, so that a run resumes exactly."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.exchange import Air
from backbench.controller.config import Config
from backbench.controller.loop.health.watch import Watch
from backbench.controller.loop.links import Losses
from backbench.controller.loop.pace import LEAST_MARGIN_DB, Pace
from backbench.controller.sounding.knowledge import Knowledge
from backbench.solver.fields import from_pairs, to_pairs

_SAME_LEAKAGE = 0.12


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the air layer has set and learnt."""

    rx_gain_db: float
    leakage: ComplexArray
    clock_ratios: tuple[float, ...]
    clock_spans_s: tuple[float, ...]
    schedule_id: int

    @classmethod
    def of(cls, air: Air) -> Tuning:
        clocks = (tuple(air.clock_ratios), tuple(air.clock_spans_s))
        return cls(air.front_end.rx_gain_db, air.front_end.leakage, *clocks, air.schedule_id)

    def fits(self, air: Air) -> bool:
        """Say whether a bench that was just brought up is as it was.

        Each capture has a phase of its own, but tuning a real radio again turns every chain differently.
        """
        now = air.front_end.leakage
        change = np.linalg.norm(self.leakage - np.exp(1j * np.angle(np.vdot(now, self.leakage))) * now)
        return bool(change <= _SAME_LEAKAGE * np.linalg.norm(self.leakage))

    def restore(self, air: Air) -> None:
        """The gain and the leakage guard the receiver, so they count only if the bench is as it was."""
        if self.fits(air):
            air.front_end.leakage = self.leakage
            air.front_end.set_rx_gain(self.rx_gain_db)
        air.clock_ratios, air.clock_spans_s = list(self.clock_ratios), list(self.clock_spans_s)
        air.schedule_id = self.schedule_id


@dataclass(frozen=True, eq=False)
class State:
    tuning: Tuning
    knowledge: Knowledge
    losses: tuple[Losses, ...]
    ledgers_j: tuple[float, ...]
    pace: Pace = Pace()  # noqa: RUF009 (it is frozen)
    plan: dict[str, Any] | None = None  # the last one, for a warm start
    ended_s: float | None = None  # on the bench's clock
    rest_s: float = 0.0  # that `limits.duty_cycle` asks from then on
    watch: Watch = Watch()  # noqa: RUF009

    @classmethod
    def first(cls, air: Air) -> State:
        count = len(air.boards)
        knowledge = Knowledge.blank(count, air.config.radio.tx_antennas)
        return cls(Tuning.of(air), knowledge, (Losses(),) * count, (0.0,) * count)

    def taken_up(self, air: Air) -> State:
        """Put this state on a bench that was just brought up, and return what of it still holds."""
        knowledge = self.knowledge if self.tuning.fits(air) else self.knowledge.doubting()
        self.tuning.restore(air)
        if self.ended_s is not None and self.rest_s and air.books.rested_s is not None:
            air.books.owe(self.ended_s, self.rest_s)
        return replace(self, knowledge=knowledge)

    def to_dict(self) -> dict[str, Any]:
        tuning = self.tuning
        return self.knowledge.to_dict() | {
            "rx_gain_db": tuning.rx_gain_db,
            "leakage": to_pairs(tuning.leakage),
            "clock_ratios": list(tuning.clock_ratios),
            "clock_spans_s": list(tuning.clock_spans_s),
            "schedule_id": tuning.schedule_id,
            "losses": [asdict(one) for one in self.losses],
            "ledgers_j": list(self.ledgers_j),
            "errors_db": list(self.pace.errors_db),
            "round_s": self.pace.round_s,
            "least_margin_db": self.pace.least_margin_db,
            "plan": self.plan,
            "ended_s": self.ended_s,
            "rest_s": self.rest_s,
            "watch": self.watch.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], config: Config) -> State:
        """Keys that runs of the first format lack start afresh."""
        count, clocks = len(config.tags), (tuple(data["clock_ratios"]), tuple(data["clock_spans_s"]))
        return cls(
            Tuning(
                data["rx_gain_db"], from_pairs("leakage", data["leakage"], 2), *clocks, data["schedule_id"]
            ),
            Knowledge.from_dict(data, count),
            tuple(Losses(**one) for one in data.get("losses", [{}] * count)),
            tuple(data["ledgers_j"]),
            Pace(
                tuple(data.get("errors_db", ())),
                data.get("round_s", 0.0),
                data.get("least_margin_db", LEAST_MARGIN_DB),
            ),
            data["plan"],
            data.get("ended_s"),
            data.get("rest_s", 0.0),
            Watch.from_dict(data["watch"]) if "watch" in data else Watch(),
        )
