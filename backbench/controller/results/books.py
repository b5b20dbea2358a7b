"""A run's books: the sums from which the terminal, the report and the live page take their headlines.

SQLite does the sums, and they add up, so a run that is under way is read only from where it was left.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from backbench.controller.store import RunReader

# Runs of format 1 have no verdict of their own, and their flags do not look at packets.
NEEDS_MET = "COALESCE(needs_met, energy_met AND rate_met AND packets_good > 0, 0)"
_MOST_POINTS = 240
_HARVEST = """
    TOTAL(harvested_j_measured) AS harvested_j,
    TOTAL(CASE WHEN harvested_j_measured NOTNULL THEN consumed_j END) AS consumed_j"""
_SUMS = f"""
    SELECT round / ? AS point, COUNT(*) AS rounds, SUM(status = 'ok') AS ok_rounds,
        SUM(status = 'infeasible') AS infeasible_rounds, SUM(status = 'invalid') AS invalid_rounds,
        COUNT(air_j) AS booked_rounds, TOTAL(air_j) AS air_j, TOTAL(air_s) AS air_s, TOTAL(tags_j) AS tags_j,
        TOTAL(bring_up_j) AS bring_up_j, TOTAL(CASE WHEN air_j NOTNULL THEN sounding_j END) AS sounding_j,
        TOTAL(data_j) AS data_j, TOTAL(unheard_j) AS unheard_j,
        COALESCE(SUM(CASE WHEN air_j NOTNULL THEN bits END), 0) AS delivered_bits,
        SUM(tags) AS tag_rounds, SUM(fed) AS fed_tag_rounds, SUM(met) AS met_tag_rounds,
        TOTAL(harvested_j) AS harvested_j, TOTAL(consumed_j) AS consumed_j,
        COUNT(CASE WHEN starved THEN 1 END) AS starved_rounds,
        COUNT(efficiency_measured) AS scored_rounds,
        TOTAL(CASE WHEN NOT starved THEN efficiency_measured END) AS fed_efficiency_sum
    FROM rounds JOIN (
        SELECT round, COUNT(*) AS tags, SUM(delivered_bits) AS bits, SUM({NEEDS_MET}) AS met,
            SUM(energy_met IS 1) AS fed, SUM(energy_met IS 0) AS starved, {_HARVEST}
        FROM tag_rounds WHERE round BETWEEN ? AND ? GROUP BY round
    ) USING (round) GROUP BY point
"""


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


@dataclass(frozen=True)
class Sums:
    """Of a stretch of rounds, infeasible and invalid ones too."""

    rounds: int = 0
    ok_rounds: int = 0
    infeasible_rounds: int = 0
    invalid_rounds: int = 0
    booked_rounds: int = 0  # those that counted their joules and bits, as format 1 did not
    air_j: float = 0.0
    air_s: float = 0.0
    tags_j: float = 0.0
    bring_up_j: float = 0.0
    sounding_j: float = 0.0
    data_j: float = 0.0
    unheard_j: float = 0.0
    delivered_bits: int = 0
    tag_rounds: int = 0
    fed_tag_rounds: int = 0
    met_tag_rounds: int = 0
    harvested_j: float = 0.0  # in one frame of each round, by the tags that were metered
    consumed_j: float = 0.0
    starved_rounds: int = 0  # those in which a tag harvested less than it drew
    scored_rounds: int = 0
    fed_efficiency_sum: float = 0.0

    def __add__(self, other: Sums) -> Sums:
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def rounds_by_status(self) -> dict[str, int]:
        counts = {"ok": self.ok_rounds, "infeasible": self.infeasible_rounds, "invalid": self.invalid_rounds}
        return {status: count for status, count in counts.items() if count}

    @property
    def spent_j(self) -> float:
        return self.air_j + self.tags_j

    @property
    def spent_j_by_use(self) -> dict[str, float]:
        return {
            "bring-up": self.bring_up_j,
            "sounding": self.sounding_j,
            "data": self.data_j - self.unheard_j,
            "uncaptured data": self.unheard_j,
            "tags": self.tags_j,
        }

    @property
    def bits_per_j(self) -> float | None:
        return _ratio(self.delivered_bits, self.spent_j) if self.booked_rounds else None

    @property
    def efficiency_fed(self) -> float | None:
        """The paper's bit/Hz/J. Starving a tag saves power but breaks its rules, so such a round scores 0."""
        return _ratio(self.fed_efficiency_sum, self.scored_rounds)

    @property
    def fed_share(self) -> float | None:
        return _ratio(self.fed_tag_rounds, self.tag_rounds)

    @property
    def needs_met_share(self) -> float | None:
        return _ratio(self.met_tag_rounds, self.tag_rounds)

    @property
    def surplus(self) -> float | None:
        """How much more the tags harvested than they drew, as a share of the draw."""
        return _ratio(self.harvested_j - self.consumed_j, self.consumed_j)


def read_sums(run: RunReader, rounds_per_point: int, span: tuple[int, int]) -> dict[int, Sums]:
    """Return the sums of each point, from the span's first round to its last. Point 0 begins with round 0."""
    return {row.pop("point"): Sums(**row) for row in run.rows(_SUMS, [rounds_per_point, *span])}


@dataclass(frozen=True)
class BenchFault:
    message: str  # the latest
    rounds: int
    last_round: int


@dataclass(frozen=True)
class SlowHarvester:
    """As in the latest round that metered it over several frames."""

    lag_s: float
    metered_frames: int


@dataclass
class Books:
    """Of the rounds before `next_round`. Their size does not grow with the run."""

    next_round: int = 0
    of_rounds: Sums = field(default_factory=Sums)
    of_resumes: Sums = field(default_factory=Sums)  # their bring-up belongs to no round
    rounds_per_point: int = 1
    points: dict[int, Sums] = field(default_factory=dict)
    tags: dict[int, Sums] = field(default_factory=dict)  # only harvest and draw
    causes: Counter[tuple[int, str]] = field(default_factory=Counter)  # rounds, by tag and cause
    bench_faults: dict[str, BenchFault] = field(default_factory=dict)  # by kind
    slow_harvesters: dict[int, SlowHarvester] = field(default_factory=dict)

    @property
    def total(self) -> Sums:
        return self.of_rounds + self.of_resumes

    @property
    def surplus_by_tag(self) -> dict[int, float]:
        return {tag: sums.surplus for tag, sums in self.tags.items() if sums.surplus is not None}

    @property
    def leanest_tag(self) -> int | None:
        surplus = self.surplus_by_tag
        return min(surplus, key=surplus.__getitem__, default=None)

    def read_on(self, run: RunReader, last_round: int | None = None) -> None:
        """Enter the rounds that were stored since the last call, up to the given one or else the latest."""
        if last_round is None:
            last_round = run.value("SELECT COALESCE(MAX(round), -1) FROM rounds")
        query = """
            SELECT TOTAL(air_j) AS air_j, TOTAL(air_j) AS bring_up_j, TOTAL(air_s) AS air_s
            FROM connections WHERE first_round <= ?
        """
        self.of_resumes = Sums(**next(run.rows(query, [last_round + 1])))
        if last_round < self.next_round:
            return
        span = (self.next_round, last_round)
        while last_round // self.rounds_per_point >= _MOST_POINTS:
            self._halve_points()
        for point, sums in read_sums(run, self.rounds_per_point, span).items():
            self.points[point] = self.points.get(point, Sums()) + sums
            self.of_rounds += sums
        self._read_tags(run, span)
        self._read_bench_faults(run, span)
        self.next_round = last_round + 1

    def _halve_points(self) -> None:
        merged: dict[int, Sums] = defaultdict(Sums)
        for point, sums in self.points.items():
            merged[point // 2] += sums
        self.points, self.rounds_per_point = dict(merged), 2 * self.rounds_per_point

    def _read_tags(self, run: RunReader, span: tuple[int, int]) -> None:
        query = f"""
            SELECT tag, cause, COUNT(*) AS rounds, {_HARVEST} FROM tag_rounds
            WHERE round BETWEEN ? AND ? GROUP BY tag, cause
        """
        for row in run.rows(query, span):
            tag, cause = row.pop("tag"), row.pop("cause")
            self.tags[tag] = self.tags.get(tag, Sums()) + Sums(**row)
            if cause:
                self.causes[tag, cause] += row["rounds"]
        # Beside MAX, SQLite takes the other columns from the row that has the maximum.
        query = """
            SELECT tag, MAX(round), harvester_lag_s, metered_frames FROM tag_rounds
            WHERE round BETWEEN ? AND ? AND metered_frames > 1 AND harvester_lag_s > 0 GROUP BY tag
        """
        for row in run.rows(query, span):
            self.slow_harvesters[row["tag"]] = SlowHarvester(row["harvester_lag_s"], row["metered_frames"])

    def _read_bench_faults(self, run: RunReader, span: tuple[int, int]) -> None:
        query = """
            SELECT round, bench_faults FROM rounds
            WHERE round BETWEEN ? AND ? AND bench_faults != '{}' ORDER BY round
        """
        for row in run.rows(query, span):
            for kind, message in row["bench_faults"].items():
                earlier = self.bench_faults[kind].rounds if kind in self.bench_faults else 0
                self.bench_faults[kind] = BenchFault(message, earlier + 1, row["round"])
