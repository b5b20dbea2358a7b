"""Channels and beams as arrays whose first axis is the round. NaN stands for what was not measured."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backbench.controller.config import Config
from backbench.controller.store import RunReader

_PER_TAG_CHANNELS = ("h_forward", "h_backward")
_BEAMS = ("tx_beam", "rx_beam")
_NOT_MEASURED = complex(np.nan, np.nan)


def array_shapes(config: Config) -> dict[str, tuple[int, int]]:
    """Return each array's shape within one round. Tags are in the config's order."""
    tags, tx, rx = len(config.tags), config.radio.tx_antennas, config.radio.rx_antennas
    return {
        "h_forward": (tags, tx),
        "h_backward": (tags, rx),
        "tag_to_tag": (tags, tags),
        "leakage": (rx, tx),
        "noise_covariance_w": (rx, rx),
        "tx_beam": (tags, tx),
        "rx_beam": (tags, rx),
    }


def read_array(run: RunReader, name: str, round_count: int) -> NDArray[Any]:
    """Only `tag_to_tag` is real: the phases between tags cannot be measured."""
    shape = (round_count, *array_shapes(run.config)[name])
    array = np.full(shape, np.nan if name == "tag_to_tag" else _NOT_MEASURED)
    column, key = ("plan", "slots") if name in _BEAMS else ("estimate", name)
    query = (
        f"SELECT round, json_extract({column}, '$.{key}') AS {column} FROM rounds "
        f"WHERE {column} NOTNULL AND round < ?"
    )
    for row in run.rows(query, [round_count]):
        if name in _BEAMS:
            tags = [slot["tag"] for slot in row[column]]
            array[row["round"], tags] = _complex([slot[name] for slot in row[column]])
        else:
            array[row["round"]] = row[column] if name == "tag_to_tag" else _complex(row[column])
    if name in _PER_TAG_CHANNELS:
        array[~array.any(axis=-1)] = _NOT_MEASURED  # A tag that was not heard is stored as zeros.
    return array


def _complex(pairs: Iterable[Any]) -> NDArray[Any]:
    return np.array(pairs, float).view(complex)[..., 0]
