"""Expands a study into its points, and checks the config of each."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from backbench.common.errors import InputError
from backbench.common.schema import Settings
from backbench.common.text_file import locate
from backbench.common.yaml_file import Document
from backbench.controller.bench.hardware.session import radio_faults
from backbench.controller.bench.hardware.tags import unnamed_ports
from backbench.controller.config import resolve, set_key, unreached_tags
from backbench.controller.sweep.axes import Change, as_typed
from backbench.controller.sweep.records import ModelSettings, Point, Setup
from backbench.controller.sweep.study import FigureStudy, Study
from backbench.solver.curve_file import load_curve

_SIZE_KEYS = ("tags", "radio.tx_antennas", "radio.rx_antennas")
_DEVICE_KEYS = ("tags", "uri", "port", "usb_serial")


class _ModelAlone(Settings):
    model: ModelSettings = ModelSettings()


def points(study: Study, notes: set[str] | None = None) -> Iterator[Point]:
    """Yield one point at a time, so that memory does not grow with the study."""
    builder = _Builder(study, set() if notes is None else notes)
    for part in study.figures:
        yield from builder.points(part)


class _Builder:
    def __init__(self, study: Study, notes: set[str]) -> None:
        self._study, self._notes = study, notes
        self._load_curve = cache(load_curve)
        data = as_typed(study.config, (), "", study.config.data)
        self._pickled = pickle.dumps(self._with_files(data, Path(study.config.name).parent))
        varied = {key for part in study.figures for axis in part.axes for key in axis.keys}
        self._is_nested = not varied.isdisjoint(_SIZE_KEYS)
        self._compares_devices = any(key.rpartition(".")[2] in _DEVICE_KEYS for key in varied)

    def points(self, part: FigureStudy) -> Iterator[Point]:
        for steps in product(*(axis.steps for axis in part.axes)):
            labels = [label for label, _ in steps]
            changes = [*part.changes, *(change for _, own in steps for change in own)]
            try:
                # Copying each key's line would take half the time, and only an error needs them.
                setup = self._setup(Document(self._study.config.name, pickle.loads(self._pickled)), changes)
            except InputError:
                setup = self._explained(part, labels, changes)
            is_hardware = setup.backend == "hardware"
            if is_hardware:
                setup = setup.model_copy(update={"interleaved": tuple(sorted(part.figure.methods))})
            fingerprint = setup.fingerprint(with_addresses=self._compares_devices and is_hardware)
            yield Point(part.figure.name, labels, fingerprint, setup.model_dump_json())

    def _explained(self, part: FigureStudy, labels: list[Any], changes: list[Change]) -> Setup:
        config = self._study.config
        try:
            return self._setup(
                Document(config.name, pickle.loads(self._pickled), dict(config.places)), changes
            )
        except InputError as error:
            where = ", ".join(f"{a.name} = {label}" for a, label in zip(part.axes, labels, strict=True))
            point = f"\nat {where} in the figure {part.figure.name} of {self._study.path}" * bool(where)
            raise InputError(f"{error}{point}") from None

    def _setup(self, document: Document, changes: list[Change]) -> Setup:
        # `tags: 5` must come before `tags.0.min_rate`, whichever block each stands in.
        for change in sorted(map(self._located, changes), key=lambda change: change.key.count(".")):
            set_key(document, change.key, change.value, change.place)
        block = {"model": document.data.pop("model")} if "model" in document.data else {}
        model = Document(document.name, block, document.places).validate(_ModelAlone).model
        config, backend = resolve(document), self._study.backend
        self._notes.update(unreached_tags(document, [change.key for change in changes]))
        if backend == "hardware" and (faults := radio_faults(config.radio) + unnamed_ports(config.tags)):
            raise InputError("\n".join(f"{document.name}: {fault}" for fault in faults))
        if backend == "model":
            return Setup(backend=backend, config=config, model=model, is_nested=self._is_nested)
        return Setup(backend=backend, config=config)

    def _located(self, change: Change) -> Change:
        """Let a path in the study start at the study's folder, and a curve file replace the whole curve."""
        folder = Path() if change.place.startswith("--") else self._study.path.parent
        if change.key.endswith("harvester.curve_file"):
            key, value = change.key.removesuffix(".curve_file"), {"curve_file": change.value}
            change = replace(change, key=key, value=value)
        if isinstance(change.value, dict | list) or change.key.endswith("_file"):
            name = change.key.rpartition(".")[2]
            return replace(change, value=self._with_files({name: change.value}, folder)[name])
        return change

    def _with_files(self, block: Any, folder: Path) -> Any:
        """Make paths absolute, and read each curve file once. A fault is left for `resolve` to report."""
        if isinstance(block, list):
            return [self._with_files(item, folder) for item in block]
        if not isinstance(block, dict):
            return block
        block = {key: self._with_files(value, folder) for key, value in block.items()}
        for key, value in block.items():
            if str(key).endswith("_file") and value and isinstance(value, str):
                block[key] = str(locate(folder.absolute(), value))
        if list(block) == ["curve_file"] and isinstance(block["curve_file"], str):
            with suppress(InputError):
                return self._load_curve(Path(block["curve_file"])).harvester.model_dump(mode="json")
        return block
