"""The study file: its keys, and what they say about each figure."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from backbench.common.errors import InputError
from backbench.common.schema import KeyPath, Settings, suggest
from backbench.common.text_file import locate
from backbench.common.yaml_file import Document, read_yaml
from backbench.controller.config import (
    DEFAULT_CONFIG,
    read_document,
    read_setting,
    refuse_blank_limits,
    shipped_configs,
)
from backbench.controller.config.shipped import shipped_folder
from backbench.controller.sweep.axes import Axis, Change, first_repeat, read_axis, read_changes
from backbench.controller.sweep.records import METRICS, Figure, ModelSettings, SweepBackend
from backbench.controller.sweep.tables import FIXED_COLUMNS
from backbench.solver import check_method

MAX_DRAWS = 1_000_000
_FIGURE_NAME = re.compile(r"\w[\w-]{0,59}")
_Scale = Literal["auto", "linear", "log"]


class _FigureKeys(Settings):
    """At the top of a study, these hold for every figure that does not set them itself."""

    vary: dict[str, Any] = Field(default_factory=dict)
    set: dict[str, Any] = Field(default_factory=dict)
    model: ModelSettings = ModelSettings()
    methods: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=50)
    seeds: int | tuple[Annotated[int, Field(ge=0, lt=2**63)], ...] = 10
    rounds: int = Field(default=3, ge=1, le=10_000)
    show: str = "efficiency"
    x_label: str | None = None
    x_scale: _Scale = "auto"
    y_scale: _Scale = "auto"


class _Quick(Settings):
    seeds: int = Field(default=3, ge=1)


class _StudyKeys(_FigureKeys):
    format: Literal["backbench-study/1"] = "backbench-study/1"
    config: str = Field(default=DEFAULT_CONFIG, min_length=1)
    backend: SweepBackend = "model"
    quick: _Quick = _Quick()
    figures: dict[str, _FigureKeys] | None = Field(default=None, min_length=1, max_length=100)


@dataclass(frozen=True)
class FigureStudy:
    figure: Figure
    seeds: Sequence[int]
    changes: list[Change]
    axes: list[Axis]

    @property
    def point_count(self) -> int:
        return math.prod(len(axis.steps) for axis in self.axes)


@dataclass(frozen=True)
class Study:
    path: Path
    backend: SweepBackend
    config: Document
    figures: list[FigureStudy]


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted((shipped_folder() / "studies").glob("*.yaml"))}


def find_study(name: str) -> Path:
    path, shipped = Path(name), shipped_studies()
    if name in shipped and not path.is_file():
        return shipped[name]
    if path.name == name and not path.suffix and not path.is_file() and not path.is_dir():
        raise InputError(f"{name}: no such file or shipped study; {suggest(name, shipped)}")
    return path


def load_study(
    path: Path, backend: SweepBackend | None = None, settings: Sequence[str] = (), quick: bool = False
) -> Study:
    """`backend` and the `key=value` settings come from the command line, and overrule the file."""
    document = read_yaml(path)
    if not isinstance(document.data, dict) or "radio" in document.data:
        raise InputError(f"{path}: this is not a study; `backbench sweep example --print` shows one")
    refuse_blank_limits(document)
    document.data = _tidied(document, (), document.data)
    keys = document.validate(_StudyKeys)
    reader = _Reader(document, keys, backend or keys.backend, _read_config(document, path, keys.config))
    stem = re.sub(r"[^\w-]", "_", path.stem)[:60].lstrip("-") or "sweep"
    overrides = [change for setting in settings for change in _read_setting(setting)]
    figures = [
        reader.figure(name, own, overrides, keys.quick.seeds if quick else None)
        for name, own in (keys.figures or {stem: _FigureKeys()}).items()
    ]
    names = [part.figure.name for part in figures]
    if (twice := first_repeat([name.lower() for name in names])) is not None:
        raise document.error(("figures", names[twice]), "an earlier figure has this name, but for its case")
    if (count := sum(map(_draw_count, figures))) > MAX_DRAWS:
        raise InputError(f"{path}: it asks for {count:,} draws, and the limit is {MAX_DRAWS:,}")
    return Study(path, reader.backend, reader.config, figures)


def _tidied(document: Document, key: KeyPath, block: Any) -> Any:
    """Drop blocks that are all commented out, and check `seeds`, whose two forms need one message."""
    if not isinstance(block, dict):
        return {} if block is None else block
    block = {name: value for name, value in block.items() if value is not None}
    if isinstance(block.get("methods"), str):
        block["methods"] = [name.strip() for name in block["methods"].split(",")]
    if isinstance(block.get("figures"), dict) and not key:
        figures = block["figures"].items()
        block["figures"] = {name: _tidied(document, ("figures", name), own) for name, own in figures}
    if "seeds" in block:
        _check_seeds(document, (*key, "seeds"), block["seeds"])
    return block


def _check_seeds(document: Document, key: KeyPath, seeds: Any) -> None:
    def is_whole(value: Any, least: int, most: int) -> bool:
        return str(value).strip().isdecimal() and len(str(value)) < 25 and least <= int(value) <= most

    if isinstance(seeds, list) and seeds and all(is_whole(seed, 0, 2**63 - 1) for seed in seeds):
        if (twice := first_repeat([int(seed) for seed in seeds])) is not None:
            raise document.error((*key, twice), f"the seed {seeds[twice]} is in the list twice")
    elif not is_whole(seeds, 1, MAX_DRAWS):
        raise document.error(key, f"needs a count from 1 to {MAX_DRAWS}, or a list such as [4, 7, 9]")


def _read_config(document: Document, study_path: Path, name: str) -> Document:
    beside, shipped = locate(study_path.parent, name), shipped_configs()
    try:
        is_beside = beside.is_file()
    except OSError as error:
        raise document.error(("config",), error.strerror or "it cannot be read") from None
    if not is_beside and name not in shipped:
        hint = suggest(name, shipped)
        raise document.error(("config",), f"there is no file {beside}, nor such a shipped config; {hint}")
    return read_document(beside if is_beside else shipped[name])


def _read_setting(setting: str) -> list[Change]:
    key, value = read_setting(setting)
    return [replace(change, place=value.name) for change in read_changes(value, (), key, value.data)]


def _draw_count(part: FigureStudy) -> int:
    return part.point_count * len(part.seeds) * len(part.figure.methods)


@dataclass(frozen=True)
class _Reader:
    document: Document
    top: _StudyKeys
    backend: SweepBackend
    config: Document

    def figure(
        self, name: str, own: _FigureKeys, overrides: list[Change], most_seeds: int | None
    ) -> FigureStudy:
        at: KeyPath = ("figures", name)
        if not _FIGURE_NAME.fullmatch(name):
            raise self.document.error(at, "a figure's name becomes a file name: use letters, digits, - and _")
        keys = self.top.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

        def origin(key: str) -> KeyPath:
            return (*at, key) if key in own.model_fields_set else (key,)

        varied = {name: ((*at, "vary", name), values) for name, values in own.vary.items()}
        varied |= {name: (("vary", name), v) for name, v in self.top.vary.items() if name not in varied}
        axes = [self._axis(*source) for source in varied.values()]
        changes = [*self._changes((), self.top), *self._changes(at, own)]
        self._check_keys(changes, overrides, axes)
        figure = Figure(
            name=name,
            axes=[axis.name for axis in axes],
            methods=self._methods(origin("methods"), keys.methods),
            show=self._metric(origin("show"), keys.show),
            x_label=keys.x_label,
            x_scale=keys.x_scale,
            y_scale=keys.y_scale,
        )
        seeds = range(keys.seeds) if isinstance(keys.seeds, int) else keys.seeds
        rounds = Change("rounds", keys.rounds, self.document.name)
        return FigureStudy(figure, seeds[:most_seeds], [rounds, *changes, *overrides], axes)

    def _axis(self, key: KeyPath, values: Any) -> Axis:
        if key[-1] in FIXED_COLUMNS or key[-1] in ("methods", "seeds"):
            advice = "`methods` and `seeds` stand beside `vary`, and named cases need another name"
            raise self.document.error(key, f"the results have a column of this name; {advice}")
        return read_axis(self.document, key, values)

    def _changes(self, at: KeyPath, keys: _FigureKeys) -> list[Change]:
        model = keys.model.model_dump(exclude_unset=True)
        return [
            *read_changes(self.document, (*at, "model"), "model", model),
            *read_changes(self.document, (*at, "set"), "", keys.set),
        ]

    def _check_keys(self, changes: list[Change], overrides: list[Change], axes: list[Axis]) -> None:
        varied: dict[str, str] = {}
        for axis in axes:
            for key, place in axis.keys.items():
                if key in varied:
                    raise InputError(f"{place}: {key}: {varied[key]} varies this key too; keep one of them")
                self._check_is_read(key, place)
                varied[key] = place
        for change in overrides:
            self._check_is_read(change.key, change.place)
            if change.key in varied:
                raise InputError(f"{change.place}: {varied[change.key]} varies this key; edit the study")
        for key, place in (*varied.items(), *((c.key, c.place) for c in (*changes, *overrides))):
            if key in ("seed", "plan.method"):
                plural = f"{key.removeprefix('plan.')}s"
                raise InputError(f"{place}: {key}: a study gives these in its own key `{plural}`")

    def _check_is_read(self, key: str, place: str) -> None:
        if key.startswith("model.") and self.backend != "model":
            raise InputError(f"{place}: {key}: only the backend `model` reads it, not {self.backend}")
        if "sim" in key.split(".") and self.backend == "hardware":
            raise InputError(f"{place}: {key}: only the simulator reads it, not the hardware")

    def _methods(self, key: KeyPath, methods: tuple[str, ...] | None) -> list[str]:
        document = self.document
        if methods is None:
            plan = self.config.data.get("plan")
            methods = (plan.get("method", "joint") if isinstance(plan, dict) else "joint",)
            document, key = self.config, ("plan", "method")
        for method in methods:
            try:
                check_method(method)
            except InputError as error:
                raise document.error(key, str(error)) from None
        if (twice := first_repeat(list(methods))) is not None:
            raise document.error(key, f"{methods[twice]} is in the list twice")
        return list(methods)

    def _metric(self, key: KeyPath, name: str) -> str:
        if name not in METRICS:
            raise self.document.error(key, f"{name[:60]} is unknown; {suggest(name, METRICS)}")
        if METRICS[name].needs_bench and self.backend == "model":
            raise self.document.error(key, f"{name} is measured, so it needs the backend sim or hardware")
        return name
