"""One frame's optimisation problem: channels, the tags' needs and the bench's limits."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import ValidationError

from backbench.common.errors import InputError
from backbench.common.schema import Settings, explain, format_key, suggest
from backbench.common.units import ComplexArray, FloatArray
from backbench.solver import fields
from backbench.solver.fields import SMALLEST, FieldError
from backbench.solver.harvester import MAX_TABLE_POINTS, Harvester, PiecewiseHarvester
from backbench.solver.levels import LEVEL_KEYS, SHARE_KEYS, Rows, as_matrix, checked_levels

FORMAT = "backbench-problem/1"
FORMAT_2 = "backbench-problem/2"  # written only where a problem needs one of its keys
MAX_TAGS = 64
MAX_ANTENNAS = 128
RECYCLING = ("separate", "summed", "off")
OBJECTIVES = ("shannon", "delivered")
_COMPLEX_KEYS = ("h_forward", "h_backward", "h_tag_to_tag", "leakage")
_NEEDS = ("min_rate", "backscatter_power_w", "standby_power_w")
_LINK_KEYS = ("min_sinr", "packet_duration", "packet_bits")
_FORMAT_2_KEYS = (*_LINK_KEYS, *SHARE_KEYS)
_PER_TAG_KEYS = (*_NEEDS, *_LINK_KEYS, *LEVEL_KEYS, "max_incident_w", "harvesters", "tag_names")
_OPTIONAL_LIMITS = ("antenna_peak_w", "total_peak_w", "eirp_limit_w", "leakage_limit_w", "rate_cap")
_PAPER_CURVE_KEYS = {
    "eh_efficiency": "efficiency",
    "eh_sensitivity_w": "sensitivity_w",
    "eh_saturation_w": "saturation_w",
}


class _OneCurve(Settings):
    curve: Harvester


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """N tags, M transmit and R receive antennas, over a frame of length 1. Units are SI.

    A per-tag value may be given as one for all; it is stored once for each tag.
    """

    h_forward: ComplexArray  # N x M; tag n receives |h_n^H w|^2
    h_backward: ComplexArray  # N x R
    h_tag_to_tag: ComplexArray  # N x N, from row tag to column tag
    energy_budget_j: float
    self_interference: float
    noise_w: float
    min_rate: FloatArray
    backscatter_power_w: FloatArray
    standby_power_w: FloatArray
    harvesters: tuple[Harvester, ...]
    recycling: Literal["separate", "summed", "off"] = "separate"
    antenna_peak_w: float | None = None
    rc_levels: Rows | None = None  # for each tag, rising
    min_duration: float = 0.0
    total_peak_w: float | None = None
    eirp_limit_w: float | None = None  # on antenna gain x (sum |w_m|)^2
    antenna_gain_db: float = 0.0
    leakage: ComplexArray | None = None  # R x M; receiver r gets |(leakage @ w)_r|^2
    leakage_limit_w: float | None = None
    max_incident_w: FloatArray | None = None
    sinr_gap_db: float = 0.0
    rate_cap: float | None = None
    tag_names: tuple[str, ...] | None = None
    min_sinr: FloatArray | None = None  # linear, before the gap
    packet_duration: FloatArray | None = None  # share of the frame
    packet_bits: FloatArray | None = None  # payload of one packet
    objective: Literal["shannon", "delivered"] = "shannon"
    # Shaped like rc_levels. An answering tag harvests time_share x psi(absorbed x incident power).
    level_reflected: Rows | None = None  # what others can recycle; the RC if not given
    level_absorbed: Rows | None = None  # 1 - RC if not given
    level_time_share: Rows | None = None  # 1 if not given

    if TYPE_CHECKING:
        # Callers may pass lists and single numbers, which are wider than the stored types.
        def __init__(self, **values: Any) -> None: ...

    def __post_init__(self) -> None:
        self._check_channels()
        count = self.tag_count
        checked: dict[str, Any] = {key: fields.per_tag(key, getattr(self, key), count) for key in _NEEDS}
        for key in _OPTIONAL_LIMITS:
            if getattr(self, key) is not None:
                checked[key] = fields.number(key, getattr(self, key), SMALLEST)
        if self.max_incident_w is not None:
            checked["max_incident_w"] = _rated_inputs(self.max_incident_w, count)
        if self.leakage_limit_w is not None and self.leakage is None:
            raise FieldError("leakage_limit_w", "needs the `leakage` matrix too")
        _check_choice("recycling", self.recycling, RECYCLING)
        checked |= self._checked_link() | checked_levels(self.__dict__, count)
        self.__dict__.update(
            checked,
            energy_budget_j=fields.number("energy_budget_j", self.energy_budget_j, SMALLEST),
            noise_w=fields.number("noise_w", self.noise_w, SMALLEST),
            self_interference=fields.number("self_interference", self.self_interference),
            min_duration=fields.number("min_duration", self.min_duration, 0, 1),
            antenna_gain_db=fields.number("antenna_gain_db", self.antenna_gain_db, -100, 100),
            sinr_gap_db=fields.number("sinr_gap_db", self.sinr_gap_db, -100, 100),
            harvesters=_harvesters(self.harvesters, count),
            tag_names=None if self.tag_names is None else _names(self.tag_names, count),
        )

    def _checked_link(self) -> dict[str, FloatArray]:
        _check_choice("objective", self.objective, OBJECTIVES)
        missing = [key for key in _LINK_KEYS if getattr(self, key) is None]
        if self.objective == "delivered" and missing:
            raise FieldError(
                "objective", f"delivered needs {' and '.join(f'`{key}`' for key in missing)} too"
            )
        return {
            key: fields.per_tag(key, getattr(self, key), self.tag_count, positive=key != "min_sinr")
            for key in _LINK_KEYS
            if key not in missing
        }

    def _check_channels(self) -> None:
        forward = _channel("h_forward", self.h_forward, None)
        count, antennas = forward.shape
        backward = _channel("h_backward", self.h_backward, count)
        between = fields.complex_array("h_tag_to_tag", self.h_tag_to_tag, count, count)
        self.__dict__.update(h_forward=forward, h_backward=backward, h_tag_to_tag=between)
        if self.leakage is not None:
            leakage = fields.complex_array("leakage", self.leakage, backward.shape[1], antennas)
            self.__dict__.update(leakage=leakage)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.to_dict() == other.to_dict()

    @property
    def tag_count(self) -> int:
        return len(self.h_forward)

    @property
    def antenna_count(self) -> int:
        return int(self.h_forward.shape[1])

    def tag_label(self, tag: int) -> str:
        """Name a tag in a message."""
        return f"tag {self.tag_names[tag] if self.tag_names else tag}"

    @cached_property
    def min_durations(self) -> FloatArray:
        """Each tag's shortest slot: `min_duration`, or one of its packets where that is longer."""
        packet = np.zeros(self.tag_count) if self.packet_duration is None else self.packet_duration
        return np.maximum(packet, self.min_duration)

    @cached_property
    def level_shares(self) -> tuple[FloatArray, ...] | None:
        """For each tag, 3 x levels: reflected, absorbed and time share. None if all are the defaults."""
        given = self.level_reflected, self.level_absorbed, self.level_time_share
        if not self.rc_levels or not any(given):
            return None
        defaults = [(rcs, 1 - rcs, np.ones(len(rcs))) for rcs in map(np.array, self.rc_levels)]
        return tuple(
            np.array([rows[tag] if rows else default for rows, default in zip(given, own, strict=True)])
            for tag, own in enumerate(defaults)
        )

    @cached_property
    def _tags_by_curve(self) -> dict[Harvester, list[int]]:
        groups: dict[Harvester, list[int]] = {}
        for tag, curve in enumerate(self.harvesters):
            groups.setdefault(curve, []).append(tag)
        return groups

    def harvested_w(self, input_w: FloatArray) -> FloatArray:
        """Return each tag's DC output; the last axis runs over the tags."""
        if len(self._tags_by_curve) == 1:
            return self.harvesters[0].harvested_w(input_w)
        output_w = np.empty(input_w.shape)
        for curve, tags in self._tags_by_curve.items():
            output_w[..., tags] = curve.harvested_w(input_w[..., tags])
        return output_w

    def to_dict(self) -> dict[str, Any]:
        """Return the content of a problem file."""
        is_format_2 = any(getattr(self, key) is not None for key in _FORMAT_2_KEYS)
        data: dict[str, Any] = {"format": FORMAT_2 if is_format_2 else FORMAT}
        for field in dataclasses.fields(self):
            key, value = field.name, getattr(self, field.name)
            if value is None or ((isinstance(value, float) or key == "objective") and value == field.default):
                continue
            if key == "harvesters":
                data |= _spell_curves(value)
            elif key in LEVEL_KEYS:
                data[key] = _one_or_each(as_matrix(value))
            elif key in _COMPLEX_KEYS:
                data[key] = fields.to_pairs(value)
            elif isinstance(value, np.ndarray):
                data[key] = _one_or_each([item if np.isfinite(item) else None for item in value.tolist()])
            else:
                data[key] = list(value) if isinstance(value, tuple) else value
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Problem:
        """Read the content of a problem file."""
        if not isinstance(data, Mapping):
            raise InputError("a problem is one JSON object of keys and values")
        values = dict(data)
        if (version := values.pop("format", FORMAT)) not in (FORMAT, FORMAT_2):
            readable = f"this version of backbench reads {FORMAT} and {FORMAT_2}"
            raise FieldError("format", f"{readable}, got {str(version)[:40]}")
        _check_keys(values)
        for key in _COMPLEX_KEYS:
            if values.get(key) is not None:
                values[key] = fields.from_pairs(key, values[key], 2)
        if paper_curves := {key: values.pop(key) for key in _PAPER_CURVE_KEYS if key in values}:
            count = len(fields.complex_array("h_forward", values["h_forward"], None, None))
            values["harvesters"] = _read_paper_curves(paper_curves, values.get("harvesters"), count)
        return cls(**values)


def only_tags(problem: Problem, tags: Sequence[int]) -> Problem:
    """Return the problem of serving these tags alone, in this order, under the same names."""
    index = list(tags)
    if index == list(range(problem.tag_count)):
        return problem
    changes: dict[str, Any] = {
        key: [getattr(problem, key)[tag] for tag in index]
        for key in (*_PER_TAG_KEYS, "h_forward", "h_backward")
        if getattr(problem, key) is not None
    }
    changes.setdefault("tag_names", tuple(map(str, index)))
    return dataclasses.replace(problem, h_tag_to_tag=problem.h_tag_to_tag[np.ix_(index, index)], **changes)


def _channel(key: str, value: Any, count: int | None) -> ComplexArray:
    channel = fields.complex_array(key, value, count, None)
    if len(channel) > MAX_TAGS or channel.shape[1] > MAX_ANTENNAS:
        limit = f"{MAX_TAGS} tags and {MAX_ANTENNAS} antennas"
        raise FieldError(key, f"{fields.shape_text(channel)} is beyond the limit of {limit}")
    return channel


def _check_choice(key: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise FieldError(key, f"{str(value)[:40]} is unknown; {suggest(str(value)[:40], choices)}")


def _check_keys(values: Mapping[str, Any]) -> None:
    known = {field.name: field.default is dataclasses.MISSING for field in dataclasses.fields(Problem)}
    uses_paper_curves = "harvesters" not in values or any(key in values for key in _PAPER_CURVE_KEYS)
    known |= dict.fromkeys(_PAPER_CURVE_KEYS, uses_paper_curves) | {"harvesters": False, "format": False}
    for key in values:
        if key not in known:
            raise FieldError(str(key)[:60], f"unknown key; {suggest(str(key)[:60], known)}")
    for key, is_required in known.items():
        if is_required and key not in values:
            other_way = ", unless `harvesters` gives the curves" if key in _PAPER_CURVE_KEYS else ""
            raise FieldError(key, f"this key is required{other_way}")


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else values


def _rated_inputs(value: Any, count: int) -> FloatArray | None:
    """A tag without a rating has None, which is stored as infinity."""
    entries = fields.one_per_tag("max_incident_w", value, count) if fields.is_list(value) else [value] * count
    unrated = [entry is None or (isinstance(entry, float) and entry == np.inf) for entry in entries]
    given = [1.0 if skip else entry for skip, entry in zip(unrated, entries, strict=True)]
    rated_w = np.where(unrated, np.inf, fields.per_tag("max_incident_w", given, count, positive=True))
    rated_w.setflags(write=False)
    return None if all(unrated) else rated_w


def _names(names: Any, count: int) -> tuple[str, ...]:
    texts = tuple(map(str, fields.one_per_tag("tag_names", names, count)))
    if not all(text.isprintable() for text in texts):
        raise FieldError("tag_names", "a name must not hold line breaks or control characters")
    return texts


def _harvesters(curves: Any, count: int) -> tuple[Harvester, ...]:
    if not fields.is_list(curves):
        return (_curve("harvesters", curves),) * count
    entries = fields.one_per_tag("harvesters", curves, count)
    return tuple(_curve(f"harvesters.{tag}", curve) for tag, curve in enumerate(entries))


def _curve(key: str, curve: Any) -> Harvester:
    if isinstance(curve, dict):
        if "curve_file" in curve:
            raise FieldError(
                key, "only a problem file can name a curve_file; give load_curve(path).harvester"
            )
        for name, points in curve.items():
            if fields.is_list(points) and len(points) > MAX_TABLE_POINTS:
                raise FieldError(f"{key}.{name}"[:60], f"is beyond the limit of {MAX_TABLE_POINTS} points")
    try:
        return _OneCurve(curve=curve).curve
    except ValidationError as error:
        place, cause = explain(_OneCurve, error)[0]
        raise FieldError(format_key((key, *place[1:])), cause) from None


def _paper_parameters(curves: Sequence[Harvester]) -> dict[str, list[float]] | None:
    """Return the eh_ keys of curves that are all the paper's."""
    if all(c.model == "piecewise" and not c.min_input_w and c.max_input_w is None for c in curves):
        return {key: [getattr(curve, name) for curve in curves] for key, name in _PAPER_CURVE_KEYS.items()}
    return None


def _spell_curves(curves: Sequence[Harvester]) -> dict[str, Any]:
    data = {key: _one_or_each(values) for key, values in (_paper_parameters(curves) or {}).items()}
    if not data or any(curve.source is not None or curve.frequency_hz for curve in curves):
        data["harvesters"] = _one_or_each([c.model_dump(mode="json", exclude_none=True) for c in curves])
    return data


def _read_paper_curves(given: Mapping[str, Any], others: Any, count: int) -> tuple[Harvester, ...]:
    parameters = {
        key: fields.per_tag(key, given[key], count, positive=key != "eh_sensitivity_w").tolist()
        for key in _PAPER_CURVE_KEYS
    }
    fields.real_array("eh_efficiency", parameters["eh_efficiency"], at_most=1)
    if others is not None:
        curves = _harvesters(others, count)
        if _paper_parameters(curves) != parameters:
            raise FieldError("harvesters", "differs from the curves of the eh_ keys; keep one of the two")
        return curves
    rows = list(zip(*parameters.values(), strict=True))
    if any(sensitivity > saturation for _, sensitivity, saturation in rows):
        raise FieldError("eh_sensitivity_w", "must not be above eh_saturation_w")
    return tuple(
        PiecewiseHarvester(efficiency=e, sensitivity_w=low, saturation_w=top) for e, low, top in rows
    )
