"""What a reader of channels is asked, what it finds, and the checks that all formats share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, from_db, to_db
from backbench.controller.config.keys import MAX_TAGS
from backbench.drivers.measured_channels import ChannelOptions, MeasuredChannels
from backbench.solver.fields import to_pairs
from backbench.solver.problem import MAX_ANTENNAS

MAX_VALUES = 2**20


@dataclass(frozen=True)
class Request:
    """`notes` collects what had to be assumed. `in_config` says where the user types options."""

    path: Path
    options: ChannelOptions
    frequency_hz: float
    tag_count: int
    in_config: bool = False
    notes: list[str] = field(default_factory=list)

    def option(self, name: str, *values: object) -> str:
        """Spell an option, with each of the values that it might take."""
        prefix = f"sim.channels_options.{name}=" if self.in_config else f"--{name.replace('_', '-')} "
        return " or ".join(f"{prefix}{value}" for value in values)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if line is None else f':{line}'}: {message}")


def listed(names: Sequence[object]) -> str:
    texts = ["".join(filter(str.isprintable, str(name)[:40])) for name in names[:8]]
    return ", ".join(texts) + f" and {len(names) - 8} more" * (len(names) > 8)


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


@dataclass(frozen=True)
class Found:
    """Gains as `MeasuredChannels` defines them, for all the file's tags and at the file's level."""

    tags: list[str]
    forward: ComplexArray
    backward: ComplexArray | None = None
    tag_to_tag: ComplexArray | None = None
    leakage: ComplexArray | None = None
    # The antennas' labels, where the file has any.
    senders: list[str] = field(default_factory=list)
    receivers: list[str] = field(default_factory=list)

    def finish(self, request: Request) -> MeasuredChannels:
        picked = self._picked(request)
        tags = [self.tags[index] for index in picked]
        sending, forward = _complete(request, tags, self.senders, self.forward[picked])
        receiving, backward = sending, forward
        if self.backward is not None:
            receiving, backward = _complete(request, tags, self.receivers, self.backward[picked])
        between = (
            None if self.tag_to_tag is None else _scaled(request, self.tag_to_tag[np.ix_(picked, picked)])
        )
        leakage = None if self.leakage is None else _scaled(request, self.leakage[np.ix_(receiving, sending)])
        for name, others in (("paths between tags", between), ("leakage paths", leakage)):
            if others is not None and not (np.abs(others) <= 1).all():
                raise request.error(f"some of its {name} are above 0 dB, or are no numbers")
        if self.backward is None:
            request.notes.append("the backward channels equal the forward ones")
        if between is None and len(tags) > 1:
            request.notes.append("there are no paths between tags, so nothing is recycled")
        if leakage is None:
            request.notes.append("the leakage is drawn from sim.isolation_db")
        level = f"a value of 1 is a gain of {request.options.gain_db or 0:g} dB"
        return MeasuredChannels(
            source=str(request.path),
            assumed=(f"{level} from port to port, antennas included", *dict.fromkeys(request.notes)),
            tags=tuple(tags),
            forward=to_pairs(forward),
            backward=to_pairs(backward),
            tag_to_tag=None if between is None else to_pairs(between * (1 - np.eye(len(tags)))),
            leakage=None if leakage is None else to_pairs(leakage),
        )

    def _picked(self, request: Request) -> list[int]:
        wanted, folded = request.options.tag_list, [tag.casefold() for tag in self.tags]
        for name in wanted:
            if name.casefold() not in folded:
                raise request.error(f"it has no tag {listed([name])}; its tags are {listed(self.tags)}")
        picked = [folded.index(name.casefold()) for name in wanted] or list(range(len(folded)))
        if len(picked) > MAX_TAGS:
            advice = request.option("tags", ",".join(map(listed, zip(self.tags[:3]))))
            raise request.error(f"it has {len(picked)} tags; choose up to {MAX_TAGS}, as with {advice}")
        return picked


def _scaled(request: Request, paths: ComplexArray) -> ComplexArray:
    with np.errstate(all="ignore"):  # What is not finite is refused later.
        return np.asarray(paths * np.sqrt(from_db(request.options.gain_db or 0.0)))


def _complete(
    request: Request, tags: list[str], antennas: list[str], paths: ComplexArray
) -> tuple[list[int], ComplexArray]:
    """Return the antennas that are kept, and their paths at the level that the user gave."""
    antennas, absent = antennas or numbered(paths.shape[1]), ~np.isfinite(paths)
    kept, gaps = list(range(len(antennas))), [antennas[at] for at in np.flatnonzero(absent.any(axis=0))]
    if gaps and request.options.missing == "zero":
        request.notes.append(f"a missing value is no path at all: {absent.sum()} at antenna {listed(gaps)}")
    elif gaps and request.options.missing == "skip":
        kept = list(np.flatnonzero(~absent.any(axis=0)))
        request.notes.append(f"antenna {listed(gaps)} is left out, for its missing values")
        if not kept:
            raise request.error(f"every antenna lacks a value; add {request.option('missing', 'zero')}")
    elif gaps:
        tag = int(absent.any(axis=1).argmax())
        own = [antennas[at] for at in np.flatnonzero(absent[tag])]
        skip, zero = (request.option("missing", how) for how in ("skip", "zero"))
        raise request.error(
            f"tag {listed([tags[tag]])} has no value for antenna {listed(own)}; "
            f"add {skip} to leave such antennas out, or {zero}"
        )
    paths = _scaled(request, np.where(absent, 0, paths)[:, kept])
    _check(request, paths)
    return kept, paths


def _check(request: Request, paths: ComplexArray) -> None:
    if paths.shape[1] > MAX_ANTENNAS:
        raise request.error(f"it has {paths.shape[1]} antennas, and the limit is {MAX_ANTENNAS}")
    if not paths.any():
        raise request.error("all its channels are zero")
    with np.errstate(over="ignore"):
        best = float((np.abs(paths) ** 2).sum(axis=1).max())
    if best > 1:
        gain_db = (request.options.gain_db or 0) - 30 - 10 * np.floor(min(to_db(best), 200) / 10)
        raise request.error(
            f"a tag would get {to_db(best):.1f} dB more than is sent, so the values have no absolute level; "
            f"give the gain that a value of 1 stands for, such as {request.option('gain_db', f'{gain_db:g}')}"
        )
