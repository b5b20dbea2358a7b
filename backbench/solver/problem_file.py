"""Problem and plan files: JSON, with every fault placed on its line."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from backbench.common.errors import InputError
from backbench.common.text_file import locate, read_text
from backbench.solver.fields import FieldError
from backbench.solver.plan import Plan
from backbench.solver.problem import MAX_ANTENNAS, MAX_TAGS, Problem

MAX_BYTES = 32 * 2**20
# Parsing takes many times a file's size, so its marks are counted first. The largest problem has fewer.
_MOST_MARKS = (
    ("[", 100_000, "lists"),
    ("{", 10_000, "objects"),
    (":", 10_000, "keys"),
    (",", 1_500_000, "values"),
)
_BACKSLASH_REMEDY = "in JSON a backslash starts an escape, so write a path with /"
_LONGEST_KEY = 1000
_Content = TypeVar("_Content")


def load_problem(path: str | PathLike[str]) -> Problem:
    return _load(Path(path), lambda data: Problem.from_dict(_with_curves(data, Path(path).parent)))


def load_plan(path: str | PathLike[str]) -> Plan:
    return _load(Path(path), Plan.from_dict)


def _with_curves(data: Any, folder: Path) -> Any:
    """Put each curve that `harvesters` names by `curve_file` in its place."""
    curves = data.get("harvesters") if isinstance(data, dict) else None
    read: dict[Path, Any] = {}
    if isinstance(curves, dict):
        return data | {"harvesters": _named_curve("harvesters", curves, folder, read)}
    if isinstance(curves, list) and len(curves) <= MAX_TAGS:
        each = [_named_curve(f"harvesters.{tag}", curve, folder, read) for tag, curve in enumerate(curves)]
        return data | {"harvesters": each}
    return data


def _named_curve(key: str, curve: Any, folder: Path, read: dict[Path, Any]) -> Any:
    if not isinstance(curve, dict) or "curve_file" not in curve:
        return curve
    from backbench.solver.curve_file import load_curve

    key, name = f"{key}.curve_file", curve["curve_file"]
    if others := sorted(set(curve) - {"curve_file"}):
        raise FieldError(key, f"the file holds the whole curve; remove {', '.join(others)[:100]}")
    if not isinstance(name, str) or not 0 < len(name) < 4096:
        raise FieldError(key, "needs a file's name")
    if any(character < " " for character in name):
        raise FieldError(key, f"holds a control character; {_BACKSLASH_REMEDY}")
    if (path := locate(folder, name)) not in read:
        try:
            read[path] = load_curve(path).harvester
        except InputError as error:
            raise FieldError(key, str(error)) from None
    return read[path]


def _check_size(path: Path, text: str) -> None:
    for mark, most, what in _MOST_MARKS:
        if text.count(mark) > most:
            place = next(islice(re.finditer(re.escape(mark), text), most, None)).start()
            key_end = max(text.rfind(":", 0, place), 0)
            key = re.search(r'"(\w+)"\s*$', text[max(key_end - 60, 0) : key_end])
            line = text.count("\n", 0, key_end) + 1
            raise InputError(
                f"{path}:{line}: {f'{key[1]}: ' if key else ''}the file holds over {most:,} {what}, "
                f"which is beyond the limit of {MAX_TAGS} tags and {MAX_ANTENNAS} antennas"
            )


def _load(path: Path, build: Callable[[Any], _Content]) -> _Content:
    text = read_text(path, MAX_BYTES)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    _check_size(path, text)
    try:
        return build(json.loads(text, object_pairs_hook=_without_duplicates, parse_int=_integer))
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} at column {error.colno}{_remedy(error)}"
        raise InputError(f"{path}:{error.lineno}: {cause}") from None
    except RecursionError:
        raise InputError(f"{path}: the lists are nested too deeply") from None
    except FieldError as error:
        found = re.search(rf'"{re.escape(error.key.split(".")[0])}"\s*:', text)
        line = ":" + str(text.count("\n", 0, found.start()) + 1) if found else ""
        raise InputError(f"{path}{line}: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _remedy(error: json.JSONDecodeError) -> str:
    before, after = (
        error.doc[max(error.pos - 200, 0) : error.pos].rstrip(),
        error.doc[error.pos : error.pos + 3],
    )
    if "escape" in error.msg:
        return f"; {_BACKSLASH_REMEDY}"
    if after.startswith(("//", "/*", "#", "%")):
        return "; JSON has no comments"
    if after == "```":
        return "; remove the lines of backticks"
    if before.endswith(",") and after.startswith(("]", "}")):
        return "; remove the comma after the last entry"
    return ""


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 16 else float(digits)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if len(key) > _LONGEST_KEY:
            raise FieldError(key[:60], f"a key has at most {_LONGEST_KEY} characters")
        if key in content:
            raise FieldError(key[:60], "is set twice; keep one of them")
        content[key] = value
    return content
