"""A run's tables. The export's has one row for each round and tag."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

from backbench.controller.store import RunReader, schema

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "backbench-export/1"
_ROUND_COLUMNS = (
    "status",
    "time_s",
    "efficiency_planned",
    "efficiency_measured",
    "sounding_s",
    "sounding_j",
    "overhead_s",
    "air_j",
    "air_s",
    "bits_per_j",
)
_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class Table:
    """Its rows can be read once, while the run is open."""

    dtypes: dict[str, str]  # by column, as pandas names them
    rows: Iterator[dict[str, Any]]

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the table in chunks, at least one. A column's type holds even if it is all nulls."""
        import pandas as pd

        while True:
            chunk = list(islice(self.rows, _CHUNK_ROWS))
            yield pd.DataFrame(
                {name: pd.Series([row[name] for row in chunk], dtype=t) for name, t in self.dtypes.items()}
            )
            if len(chunk) < _CHUNK_ROWS:
                return

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.concat(self.frames(), ignore_index=True)


def stored_dtypes(run: RunReader, table: str) -> dict[str, str]:
    """Return the columns that hold plain values."""

    def dtype(column: dict[str, Any]) -> str:
        if column["name"] in schema.BOOLEAN_COLUMNS:
            return "boolean"
        whole = "int64" if column["notnull"] or column["pk"] else "Int64"
        return {"INTEGER": whole, "REAL": "float64", "TEXT": "string"}[column["type"]]

    columns = run.rows(f"PRAGMA table_info({table})")
    return {column["name"]: dtype(column) for column in columns if column["name"] not in schema.JSON_COLUMNS}


def tag_table(run: RunReader, round_count: int, first_round: int = 0) -> Table:
    """Return the export's table, for the rounds from `first_round` up to `round_count`."""
    of_round = stored_dtypes(run, "rounds")
    dtypes = stored_dtypes(run, "tag_rounds") | {column: of_round[column] for column in _ROUND_COLUMNS}
    names, bench = {tag.id: tag.name for tag in run.config.tags}, run.bench_kind
    joined = ", ".join(f"rounds.{column}" for column in _ROUND_COLUMNS)
    start = "" if first_round else "+"  # A plus keeps SQLite from an index and a sort.
    rows = run.rows(
        f"SELECT tag_rounds.*, {joined} FROM tag_rounds JOIN rounds USING (round) "
        f"WHERE {start}round >= ? AND +round < ? ORDER BY tag_rounds.rowid",
        [first_round, round_count],
    )
    return Table(
        dtypes | {"tag_name": "string", "bench": "string"},
        (row | {"tag_name": names[row["tag"]], "bench": bench} for row in rows),
    )


def round_table(run: RunReader, round_count: int) -> Table:
    dtypes = stored_dtypes(run, "rounds")
    query = f"SELECT {', '.join(dtypes)} FROM rounds WHERE round < ? ORDER BY round"
    return Table(dtypes, run.rows(query, [round_count]))


def fault_table(run: RunReader) -> Table:
    return Table(stored_dtypes(run, "faults"), run.rows("SELECT * FROM faults ORDER BY rowid"))
