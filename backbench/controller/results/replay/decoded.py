"""Decodes a run's recordings as the loop did, and compares the figures with the stored ones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from backbench.common.errors import InputError
from backbench.controller.air.finder import extract_frame
from backbench.controller.air.receiver import receive_slot
from backbench.controller.air.repeats import receive_repeats
from backbench.controller.loop import scoring
from backbench.controller.results.iq.captures import capture_paths, read_capture
from backbench.controller.results.replay.means import Means, shown
from backbench.controller.store import RunReader
from backbench.controller.store.records import TagRound

_FIGURES = ("sinr_db_measured", "rate_measured", "goodput_bps", "packets_good", "packets_bad")
_OF_ALL_REPEATS = ("delivered_bits",)
# Another processor rounds single-precision sums differently.
_TOLERANCE = 1e-3


class DecodedReplay:
    columns = ("round", "tag", *_FIGURES, "efficiency_measured", "same_as_stored", "bench", *_OF_ALL_REPEATS)

    def __init__(self, run: RunReader) -> None:
        if not run.run["save_iq"]:
            advice = "record with `backbench run --save-iq`, or plan its channels again with --method"
            raise InputError(f"{run.folder}: this run saved no IQ; {advice}")
        self._run, self._bench = run, run.bench_kind
        self._replayed, self._stored = Means(), Means()
        self._missing = self._differing = 0
        self.first_difference: str | None = None

    def replay_round(self, index: int) -> list[dict[str, Any]]:
        """Return a row for each tag, or none if the round was not scored or its recording is gone."""
        run = self._run
        query = "SELECT status, efficiency_measured, goodput_bps FROM rounds WHERE round = ?"
        stored = next(run.rows(query, [index]))
        if stored.pop("status") != "ok":
            return []
        if not any(path.exists() for path in capture_paths(run.folder, index)):
            self._missing += 1
            return []
        query = "SELECT * FROM tag_rounds WHERE round = ? ORDER BY rowid"
        old_rows = [TagRound(**row) for row in run.rows(query, [index])]
        rows = self._decode(index, old_rows)
        efficiency = scoring.measured_efficiency(rows, run.config)
        self._replayed.add(efficiency_measured=efficiency, goodput_bps=sum(r.goodput_bps or 0 for r in rows))
        self._stored.add(**stored)
        differences = [_difference(old, new) for old, new in zip(old_rows, rows, strict=True)]
        self._differing += any(differences)
        self.first_difference = self.first_difference or next(filter(None, differences), None)
        shared = {"efficiency_measured": efficiency, "bench": self._bench}
        return [
            vars(row) | shared | {"same_as_stored": not difference}
            for row, difference in zip(rows, differences, strict=True)
        ]

    def _decode(self, index: int, stored: list[TagRound]) -> list[TagRound]:
        config, capture = self._run.config, read_capture(self._run.folder, index)
        rates = (config.radio.sample_rate_hz, config.air.carrier_offset_hz)
        blank: dict[str, Any] = dict.fromkeys(_FIGURES)
        rows = {row.tag: replace(row, **blank) for row in stored}
        is_ours = {slot.tag_id for slot in capture.slots} <= set(rows)
        if not is_ours or len(capture.counts) != config.radio.rx_antennas:
            raise InputError(f"{capture_paths(self._run.folder, index)[0]}: it belongs to another run")
        samples = (capture.counts, capture.root_w_per_count, capture.frame_samples, *rates)
        if stored[0].delivered_bits is not None:
            for slot, heard in zip(
                capture.slots, receive_repeats(*samples, capture.slots) or (), strict=False
            ):
                frame_s = capture.frame_samples / config.radio.sample_rate_hz
                rows[slot.tag_id] = scoring.with_repeats(rows[slot.tag_id], config, heard, frame_s)
        elif (frame := extract_frame(*samples)) is not None:
            # A run of the first format scored one frame of each capture.
            for slot in capture.slots:
                rows[slot.tag_id] = scoring.with_echo(
                    rows[slot.tag_id], config, receive_slot(frame, *rates, slot)
                )
        return list(rows.values())

    def finish(self) -> None:
        if not self._replayed.count:
            cause = (
                "its iq folder holds none of its recordings" if self._missing else "none of its rounds is ok"
            )
            raise InputError(f"{self._run.folder}: there is nothing to decode: {cause}")

    def result(self) -> dict[str, Any]:
        return {
            "kind": "decoded",
            "bench": self._bench,
            "rounds": self._run.round_count,
            "rounds_decoded": self._replayed.count,
            "rounds_without_recording": self._missing,
            "rounds_differing": self._differing,
            "replayed": self._replayed.to_dict(),
            "stored": self._stored.to_dict(),
        }

    def lines(self) -> Iterator[str]:
        count, new, old = self._replayed.count, self._replayed.to_dict(), self._stored.to_dict()
        yield f"decoded {count} of {self._run.round_count} rounds again, {self._bench} bench"
        replayed, stored = (shown(means["efficiency_measured"]) for means in (new, old))
        yield f"  energy efficiency  {replayed} bit/Hz/J replayed, {stored} stored"
        replayed, stored = (shown(means["goodput_bps"]) for means in (new, old))
        yield f"  goodput            {replayed} bit/s replayed, {stored} stored"
        if self._missing:
            yield f"  rounds with no recording: {self._missing}"
        if not_scored := self._run.round_count - count - self._missing:
            yield f"  infeasible or invalid rounds, which have no figures: {not_scored}"
        if self._differing:
            yield f"  rounds that differ from the stored ones: {self._differing}"
        else:
            yield "  every tag's SINR, rate, goodput and packet counts are the same as stored"


def _difference(old: TagRound, new: TagRound) -> str | None:
    for figure in (*_FIGURES, *_OF_ALL_REPEATS):
        was, now = getattr(old, figure), getattr(new, figure)
        if was != now and (None in (was, now) or not math.isclose(was, now, abs_tol=_TOLERANCE)):
            return f"round {old.round}, tag {old.tag}: {figure} was stored as {was}, and is now {now}"
    return None
