"""A plan: who answers when, with which reflection coefficient and on which beams."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, to_dbm
from backbench.solver import fields
from backbench.solver.fields import LARGEST, FieldError
from backbench.solver.problem import MAX_TAGS

FORMAT = "backbench-plan/1"
_NO_BEAM = np.zeros(0, complex)


@dataclass(frozen=True, eq=False)
class Slot:
    """One tag's turn. `solve` fills in `rx_beam`, so a policy may leave it out."""

    tag: int  # index into the problem
    duration: float  # share of the frame
    rc: float
    tx_beam: ComplexArray  # in square-root watts
    rx_beam: ComplexArray = field(default_factory=_NO_BEAM.copy)  # combine as rx_beam^H y

    def __post_init__(self) -> None:
        if isinstance(self.tag, bool) or not isinstance(self.tag, int | np.integer):
            raise FieldError("tag", f"needs a tag's index, got {repr(self.tag)[:40]}")
        self.__dict__.update(
            tag=int(self.tag),
            duration=fields.number("duration", self.duration, -LARGEST),
            rc=fields.number("rc", self.rc, -LARGEST),
            tx_beam=fields.complex_array("tx_beam", self.tx_beam, None),
        )
        if np.size(self.rx_beam):
            self.__dict__.update(rx_beam=fields.complex_array("rx_beam", self.rx_beam, None))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Slot) and self.to_dict() == other.to_dict()

    @property
    def tx_power_w(self) -> float:
        return float(np.vdot(self.tx_beam, self.tx_beam).real)

    def to_dict(self) -> dict[str, Any]:
        beams = {"tx_beam": fields.to_pairs(self.tx_beam), "rx_beam": fields.to_pairs(self.rx_beam)}
        return {"tag": self.tag, "duration": self.duration, "rc": self.rc, **beams}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Slot:
        beams = {key: fields.from_pairs(key, data[key], 1) for key in ("tx_beam", "rx_beam") if data.get(key)}
        return cls(data["tag"], data["duration"], data["rc"], beams.pop("tx_beam"), **beams)


def unchecked_slot(
    tag: int, duration: float, rc: float, tx_beam: ComplexArray, rx_beam: ComplexArray = _NO_BEAM
) -> Slot:
    """Make a slot of the solver's own values. The checks would take a fifth of a warm solve."""
    slot = object.__new__(Slot)
    slot.__dict__.update(tag=tag, duration=duration, rc=rc, tx_beam=tx_beam, rx_beam=rx_beam)
    return slot


@dataclass(frozen=True, eq=False)
class Plan:
    slots: tuple[Slot, ...]  # in time order
    energy_efficiency: float  # bit/Hz/J, by the exact model
    method: str = "joint"
    unserved: tuple[int, ...] = ()
    upper_bound: float | None = None
    warm_started: bool = False
    trace: tuple[float, ...] = ()  # the paper's algorithm: efficiency at the start and after each iteration
    # Private to warm starts: the solver's state, and what the problem looked like at the last cold solve.
    anchor: Mapping[str, tuple[float, ...]] = field(default_factory=dict, repr=False)
    timed_out: bool = False  # The time limit stopped the paper's algorithm.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self.to_dict() == other.to_dict()

    @property
    def gap(self) -> float | None:
        """The share by which the optimum can at most exceed this plan, when it is certified."""
        if self.upper_bound is None or not self.energy_efficiency:
            return None
        return self.upper_bound / self.energy_efficiency - 1

    def _repr_html_(self) -> str:
        """Show the plan as a table in Jupyter."""
        caption = f"{html.escape(self.method)}: {self.energy_efficiency:.6g} bit/Hz/J"
        if self.upper_bound is not None:
            caption += f", upper bound {self.upper_bound:.6g}"
        if self.unserved:
            caption += f"; not served: {', '.join(f'tag {tag}' for tag in self.unserved)}"
        rows = ["<th>slot</th><th>tag (position)</th><th>share of frame</th><th>RC</th><th>power (dBm)</th>"]
        for place, slot in enumerate(self.slots):
            cells = (
                place,
                slot.tag,
                f"{slot.duration:.1%}",
                f"{slot.rc:.3g}",
                f"{to_dbm(slot.tx_power_w):.1f}",
            )
            rows.append("".join(f"<td>{cell}</td>" for cell in cells))
        return f"<table><caption>{caption}</caption>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def to_dict(self) -> dict[str, Any]:
        """Return the content of a plan file."""
        data: dict[str, Any] = {
            "format": FORMAT,
            "method": self.method,
            "energy_efficiency": self.energy_efficiency,
            "warm_started": self.warm_started,
            "unserved": list(self.unserved),
            "slots": [slot.to_dict() for slot in self.slots],
        }
        if self.upper_bound is not None:
            data |= {"upper_bound": self.upper_bound, "gap": self.gap}
        if self.trace:
            data["trace"] = list(self.trace)
        if self.timed_out:
            data["timed_out"] = True
        if self.anchor:
            data["anchor"] = {key: list(values) for key, values in self.anchor.items()}
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Plan:
        """Read the content of a plan file. Keys that it does not know are ignored."""
        try:
            if data.get("format", FORMAT) != FORMAT:
                raise FieldError("format", f"a plan has the format {FORMAT}, got {str(data['format'])[:40]}")
            if len(data["slots"]) > MAX_TAGS:
                raise FieldError("slots", f"{len(data['slots'])} are beyond the limit of {MAX_TAGS} tags")
            bound = data.get("upper_bound")
            return cls(
                slots=tuple(map(Slot.from_dict, data["slots"])),
                energy_efficiency=float(data.get("energy_efficiency", 0.0)),
                method=str(data.get("method", "joint")),
                unserved=tuple(map(int, data.get("unserved", ()))),
                upper_bound=None if bound is None else float(bound),
                warm_started=bool(data.get("warm_started", False)),
                trace=tuple(map(float, data.get("trace", ()))),
                anchor={key: tuple(map(float, values)) for key, values in data.get("anchor", {}).items()},
                timed_out=bool(data.get("timed_out", False)),
            )
        except InputError:
            raise
        except KeyError as error:
            raise FieldError(error.args[0], "a plan needs this key") from None
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"this is not a plan: {error}") from None


def renumbered(plan: Plan, tags: Sequence[int]) -> Plan:
    """Return a plan for `only_tags(problem, tags)` as one for the whole problem."""
    slots = (unchecked_slot(tags[s.tag], s.duration, s.rc, s.tx_beam) for s in plan.slots)
    return replace(plan, slots=tuple(slots))
