"""`calibrate levels` from start to end: bring the bench up, measure each level, and write the file."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from backbench.common.errors import BenchError
from backbench.common.text_file import write_atomically
from backbench.common.units import from_db, to_db
from backbench.common.yaml_file import dump_yaml
from backbench.controller.air.exchange import Air
from backbench.controller.bench.backend import Backend, open_bench, reserve_bench
from backbench.controller.calibration.measure.level_meter import LevelMeter
from backbench.controller.calibration.measure.levels import Mean, measure_absorbed, measure_echo
from backbench.controller.calibration.measure.session import say, tag_index
from backbench.controller.calibration.results import check_destination
from backbench.controller.config import Config, read_document, resolve
from backbench.controller.config.levels import FORMAT, MeasuredLevels
from backbench.controller.config.loading import apply_settings
from backbench.controller.loop.provenance import SIMULATED
from backbench.controller.sounding.bring_up import bring_up
from backbench.firmware_interface.messages import Identity

_Row = tuple[Mean, Mean | None]  # a level's echo, and its absorbed share


def load_without_levels(source: str, changes: Sequence[str]) -> Config:
    """A file that the config names may be the one that is about to be made, or be out of date."""
    document = read_document(source)
    apply_settings(document, changes)
    tags = document.data.get("tags")
    for block in (document.data.get("tag_defaults"), *(tags if isinstance(tags, list) else ())):
        for key in ("levels", "levels_file") if isinstance(block, dict) else ():
            block.pop(key, None)
    return resolve(document)


def calibrate_levels(config: Config, backend: Backend, tag_id: int, out: Path, force: bool = False) -> None:
    """The bench stands as for a run."""
    tag = tag_index(config, tag_id)
    check_destination(out, FORMAT, "levels", force)
    config = config.model_copy(update={"sounding": config.sounding.model_copy(update={"tag_to_tag": False})})
    rows: list[_Row] = []
    with reserve_bench(config, backend), open_bench(config, backend) as bench:
        air = Air(bench, config)
        bring_up(air)
        meter = LevelMeter(air, tag)
        board = meter.board
        for level in range(len(board.levels)):
            say(f"{meter.name}: measuring level {level} of 0 to {len(board.levels) - 1}")
            rows.append((measure_echo(meter, level), measure_absorbed(meter, level)))
        air.rest()
    try:
        source = f"{SIMULATED if backend == 'sim' else 'bench'} levels of tag {tag_id}, {date.today()}"
        measured = _as_file(board, rows, meter.name, config.radio.frequency_hz, source)
        write_atomically(out, dump_yaml(measured.model_dump(mode="json", exclude_none=True)))
    finally:
        print(*_describe(board, rows, meter.name), sep="\n")
    print(f"Wrote {out}. To use it, give tag {tag_id} in the config: levels_file: {out}")


def _as_file(
    board: Identity, rows: Sequence[_Row], name: str, frequency_hz: float, source: str
) -> MeasuredLevels:
    echoes_db = [round(echo.value_db, 2) for echo, _ in rows]
    for level in range(1, len(rows)):
        doubt_db = rows[level][0].ci95_db + rows[level - 1][0].ci95_db
        due_db = to_db(board.rc_levels[level] / board.rc_levels[level - 1])
        if echoes_db[level] - echoes_db[level - 1] <= min(doubt_db, due_db / 4):
            raise BenchError(
                f"{name}: level {level} echoes no more than level {level - 1}; check the switch's wiring, "
                "and that the board was flashed for its front end"
            )
    return MeasuredLevels(
        format=FORMAT,
        front_end=board.front_end,
        echo_db=tuple(echoes_db),
        absorbed=tuple(round(from_db(share.value_db), 4) if share else 0.0 for _, share in rows),
        pulse_shares=board.pulse_shares or None,
        frequency_hz=frequency_hz,
        source=source,
    )


def _describe(board: Identity, rows: Sequence[_Row], name: str) -> list[str]:
    top_rc, warnings = board.rc_levels[-1], []
    lines = [
        f"{name}, {board.front_end} front end, with 95% intervals:",
        f"{'level':<7}{'echo, dB':>16}{'assumed':>9}{'absorbed':>21}{'assumed':>9}",
    ]
    for level, (assumed, (echo, share)) in enumerate(zip(board.levels, rows, strict=True)):
        absorbed = "unreadable"
        if share:
            value = from_db(share.value_db)
            absorbed = f"{value:.3f} +- {value * (from_db(share.ci95_db) - 1):.3f}"
        else:
            warnings.append(
                f"warning: level {level} harvests too little to be read, and counts as harvesting nothing; "
                "if it should harvest, move the tag closer and measure again"
            )
        heard = f"{echo.value_db:.2f} +- {echo.ci95_db:.2f}"
        lines.append(
            f"{level:<7}{heard:>16}{to_db(assumed.rc / top_rc):9.2f}{absorbed:>21}{assumed.absorbed:9.3f}"
        )
    return [
        *lines,
        f"Echoes are against the top level's. Its RC of {top_rc:g} is assumed, and was not measured.",
        "The absorbed share is of what the rectifier gets while the tag does not answer.",
        *warnings,
    ]
