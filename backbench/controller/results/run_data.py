"""What `backbench.open_run` returns."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.results.export.arrays import read_array
from backbench.controller.results.export.problem_file import stored_part
from backbench.controller.results.export.table import fault_table, round_table, tag_table
from backbench.controller.results.report.notebook import notebook_view
from backbench.controller.store import RunReader
from backbench.solver import Plan, Problem


class Run:
    """The rounds that were stored when it was opened. Open the run again to see later ones.

    Tables and arrays are read on first use. No file stays open, so a notebook never holds up the run.
    Arrays run over rounds first, and over tags in the order of `tags`. NaN was not measured.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        with RunReader(Path(path).expanduser()) as stored:
            self._path = stored.path.absolute()
            self._started_utc = stored.run["started_utc"]
            self.bench: str = stored.bench_kind
            self.outcome: str | None = stored.run["outcome"]
            self.round_count: int = stored.round_count
            self.config: dict[str, Any] = stored.run["config"]
            self.tags: list[int] = [tag.id for tag in stored.config.tags]
            self.faults: pd.DataFrame = fault_table(stored).frame()

    def __repr__(self) -> str:
        return f"<Run {self._path.parent}: {self.bench}, {self.round_count} rounds, {len(self.tags)} tags>"

    def _repr_html_(self) -> str:
        """Jupyter shows the headline, and a row for each tag."""
        with self._open() as stored:
            return notebook_view(stored, self.round_count)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each round and tag, as `backbench export` writes it."""
        with self._open() as stored:
            return tag_table(stored, self.round_count).frame()

    @cached_property
    def rounds(self) -> pd.DataFrame:
        """One row for each round."""
        with self._open() as stored:
            return round_table(stored, self.round_count).frame()

    @cached_property
    def h_forward(self) -> ComplexArray:
        """Rounds x tags x transmitters, without the planning margin. A tag receives |h^H w|^2 watts."""
        return self._array("h_forward")

    @cached_property
    def h_backward(self) -> ComplexArray:
        """Rounds x tags x receivers."""
        return self._array("h_backward")

    @cached_property
    def tag_to_tag(self) -> FloatArray:
        """Rounds x tags x tags, of amplitude gains."""
        return self._array("tag_to_tag")

    @cached_property
    def leakage(self) -> ComplexArray:
        """Rounds x receivers x transmitters."""
        return self._array("leakage")

    @cached_property
    def noise_covariance_w(self) -> ComplexArray:
        """Rounds x receivers x receivers, in the bit rate's bandwidth."""
        return self._array("noise_covariance_w")

    @cached_property
    def tx_beam(self) -> ComplexArray:
        """Rounds x tags x transmitters: the beam w of each tag's slot, in square-root watts."""
        return self._array("tx_beam")

    @cached_property
    def rx_beam(self) -> ComplexArray:
        """Rounds x tags x receivers: each slot is combined as rx_beam^H y."""
        return self._array("rx_beam")

    def problem(self, index: int) -> Problem:
        """Return a round's problem as the solver saw it, with the planning margin."""
        with self._open() as stored:
            return Problem.from_dict(stored_part(stored, "problem", index))

    def plan(self, index: int) -> Plan:
        with self._open() as stored:
            return Plan.from_dict(stored_part(stored, "plan", index))

    def _array(self, name: str) -> NDArray[Any]:
        with self._open() as stored:
            return read_array(stored, name, self.round_count)

    def _open(self) -> RunReader:
        stored = RunReader(self._path)
        if stored.run["started_utc"] != self._started_utc:
            stored.close()
            raise InputError(f"{stored.folder}: another run has taken this one's place; open it again")
        return stored
