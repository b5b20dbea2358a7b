"""The tables of a run file: those of version 1, and the columns that each later version added."""

import sqlite3

FILE_NAME = "run.sqlite"
APPLICATION_ID = 0x4242524E  # "BBRN"
VERSION = 2

JSON_COLUMNS = frozenset(
    {"config", "versions", "radio", "boards", "warnings"}
    | {"estimate", "problem", "plan", "wall_s", "state", "bench_faults"}
)
BOOLEAN_COLUMNS = frozenset({"save_iq", "energy_met", "rate_met", "meter_clipped", "needs_met"})

TABLES = """
CREATE TABLE run (
    backend TEXT NOT NULL, config TEXT NOT NULL, save_iq INTEGER NOT NULL, started_utc TEXT NOT NULL,
    ended_utc TEXT, outcome TEXT, message TEXT
);
CREATE TABLE connections (
    utc TEXT NOT NULL, first_round INTEGER NOT NULL,
    versions TEXT NOT NULL, radio TEXT NOT NULL, boards TEXT NOT NULL, warnings TEXT NOT NULL
);
CREATE TABLE faults (utc TEXT NOT NULL, round INTEGER NOT NULL, message TEXT NOT NULL);
CREATE TABLE rounds (
    round INTEGER PRIMARY KEY, time_s REAL NOT NULL, status TEXT NOT NULL, reason TEXT,
    efficiency_planned REAL, efficiency_measured REAL, goodput_bps REAL,
    radiated_j REAL, delimiter_j REAL, overhead_s REAL, sounding_s REAL, sounding_j REAL, rx_gain_db REAL,
    estimate TEXT, problem TEXT, plan TEXT, wall_s TEXT NOT NULL, state TEXT NOT NULL
);
CREATE TABLE tag_rounds (
    round INTEGER NOT NULL, tag INTEGER NOT NULL, duration REAL, rc REAL, tx_power_w REAL,
    sinr_db_planned REAL, sinr_db_measured REAL, rate_planned REAL, rate_measured REAL, goodput_bps REAL,
    harvested_j_planned REAL, harvested_j_measured REAL, consumed_j REAL, recycled_j_planned REAL,
    ledger_j REAL, energy_met INTEGER, rate_met INTEGER, position INTEGER, start_s REAL,
    packets_sent INTEGER, packets_good INTEGER, packets_bad INTEGER, meter_clipped INTEGER,
    forward_gain_db REAL, backward_gain_db REAL, curve_error_db REAL, clock_error REAL, cause TEXT,
    UNIQUE (round, tag)
);
"""

_ADDED_COLUMNS = {
    2: {
        "rounds": "air_j REAL, air_s REAL, bits_per_j REAL, bring_up_j REAL, data_j REAL, unheard_j REAL, "
        "tags_j REAL, frames INTEGER, margin_db REAL, bench_faults TEXT",
        "connections": "air_j REAL, air_s REAL",
        "tag_rounds": "delivered_bits INTEGER, needs_met INTEGER, bit_rate_bps REAL, payload_bytes INTEGER, "
        "echo_phase_deg REAL, packets_heard INTEGER, metered_frames INTEGER, harvester_lag_s REAL",
    },
}


def upgrade(database: sqlite3.Connection) -> None:
    """Bring a run of any earlier version to this one, all at once or not at all. New columns are null."""
    (found,) = database.execute("PRAGMA user_version").fetchone()
    additions = [
        f"ALTER TABLE {table} ADD COLUMN {column};"
        for version in range(found + 1, VERSION + 1)
        for table, columns in _ADDED_COLUMNS[version].items()
        for column in columns.split(", ")
    ]
    if additions:
        database.executescript(f"BEGIN; {' '.join(additions)} PRAGMA user_version = {VERSION}; COMMIT")
