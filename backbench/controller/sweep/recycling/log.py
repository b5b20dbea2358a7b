"""The experiment's file: one line of JSON for each record, on the disk before the next frame is sent."""

from __future__ import annotations

import json
import os
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from backbench.common.errors import BenchError, InputError
from backbench.common.text_file import read_text
from backbench.controller.sweep.recycling.records import FORMAT, Record, Start
from backbench.controller.sweep.recycling.tally import Tally

FILE_NAME = "readings.jsonl"
_MAX_BYTES = 2**30
_RECORD: TypeAdapter[Record] = TypeAdapter(Record)


class Log:
    """The file appears with the first record after the start, so a bench that never opened leaves none."""

    def __init__(self, folder: Path, start: Start) -> None:
        self.path = folder / FILE_NAME
        self.exists = False
        self._start = start

    def add(self, record: Record) -> None:
        records = [record] if self.exists else [self._start, record]
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a" if self.exists else "x", encoding="utf-8") as file:
                file.write("".join(f"{json.dumps(one.model_dump(mode='json'))}\n" for one in records))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise BenchError(f"{self.path}: cannot write it: {error.strerror}") from None
        self.exists = True


def read_log(path: Path) -> Tally:
    """Read a stored experiment. A last line that a crash cut short is left out."""
    *lines, unended = read_text(path, _MAX_BYTES).split("\n")
    if _is_json(unended):
        lines.append(unended)
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    _check_format(path, numbered[0][1] if numbered else "")
    tally = None
    for number, line in numbered:
        try:
            record = _RECORD.validate_json(line)
            if isinstance(record, Start) != (tally is None):
                raise InputError(f"{path}:{number}: a file holds one experiment, with one start on top")
            if isinstance(record, Start):
                tally = Tally(record)
            elif tally:
                tally.add(record)
        except ValidationError as error:
            first = error.errors()[0]
            key = "".join(f"{part}: " for part in first["loc"][1:2])
            raise InputError(f"{path}:{number}: this line is damaged: {key}{first['msg']}") from None
        except KeyError:
            raise InputError(f"{path}:{number}: no earlier line announces this line's beam or tags") from None
    assert tally is not None
    return tally


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _check_format(path: Path, line: str) -> None:
    opening = json.loads(line) if _is_json(line) else None
    found = str(opening.get("format")) if isinstance(opening, dict) else ""
    if not found.startswith(FORMAT.rstrip("0123456789")):
        raise InputError(f"{path}: this is not a {FILE_NAME} of `backbench recycling`")
    if found != FORMAT:
        raise InputError(f"{path}: its format is {found[:40]!r}, and this version reads {FORMAT}; upgrade")
