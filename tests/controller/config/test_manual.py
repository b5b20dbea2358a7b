"""The manual names every key with its default, and every column that a run stores."""

import re
from dataclasses import fields
from pathlib import Path

from backbench.common.schema import _all_keys
from backbench.controller.config import keys, shipped_configs
from backbench.controller.store.records import Round, TagRound
from backbench.drivers.radio import RadioSettings

DOCS = Path(__file__).parents[3] / "docs" / "reference"
# The keys below these are those of other files, and stand on those files' pages.
OTHER_FORMATS = {"harvester", "calibration", "levels", "channels", "channels_options"}
SECTIONS = {
    "Units and spelling": keys.Config,
    "`radio`": RadioSettings,
    "`limits`": keys.LimitSettings,
    "`air`": keys.AirSettings,
    "`sounding`": keys.SoundingSettings,
    "`plan`": keys.PlanSettings,
    "`tags` and `tag_defaults`": keys.TagSettings,
}


def names_in(text):
    return re.findall(r"`([\w-]+)`", text)


def names_on(page):
    return set(names_in((DOCS / page).read_text("utf-8")))


def test_every_key_and_shipped_config_is_named():
    paths = [key for key in _all_keys(keys.Config) if OTHER_FORMATS.isdisjoint(key[:-1])]
    assert {key[-1] for key in paths if "sim" not in key[:-1]} - names_on("config.md") == set()
    assert {key[-1] for key in paths if "sim" in key[:-1]} - names_on("simulator.md") == set()
    assert set(shipped_configs()) - names_on("../how-to/run.md") == set()


def test_every_row_is_a_key_with_its_default():
    sections = dict(part.split("\n", 1) for part in (DOCS / "config.md").read_text("utf-8").split("\n## "))
    for title, model in SECTIONS.items():
        rows = re.findall(r"(?m)^\| (`.*?) \|(.*?)\|", sections[title])
        assert rows
        for names, defaults in rows:
            typed = [text.strip(" `") for text in defaults.split(",")]
            for name, text in zip(names_in(names), typed * 2, strict=False):
                field = model.model_fields[name]
                if field.is_required() or field.default is None:
                    assert text in ([""] if field.is_required() else ["none", "the board's"]), name
                elif isinstance(field.default, str | bool):
                    assert text == str(field.default).lower(), name
                elif name != "harvester":
                    assert float(text) == field.default, name


def test_every_stored_column_is_defined():
    columns = {field.name for record in (Round, TagRound) for field in fields(record)} - {"tags"}
    assert columns - names_on("runs.md") == set()
