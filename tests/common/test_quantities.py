import math
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

from backbench.common.errors import InputError
from backbench.common.quantities import read_quantity
from backbench.common.schema import Settings
from backbench.common.yaml_file import parse_yaml

KEYS = ("a_hz", "a_w", "a_dbm", "a_db", "a_dbi", "a_s", "a_j", "a_v", "a_ohm", "a_m", "a_bps", "duty")


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("915 MHz", "frequency_hz", 915e6),
        ("915mhz", "radio.frequency_hz", 915e6),
        ("2,45\u00a0GHz", "frequency_hz", 2.45e9),
        ("915 000 000", "frequency_hz", 915e6),
        ("20 mHz", "doppler_hz", 0.02),
        ("0.6 MS/s", "sample_rate_hz", 600_000),
        ("20 dBm", "eirp_dbm", 20),
        ("\u22126 dBW", "eirp_dbm", 24),
        ("100 mW", "eirp_dbm", 20),
        ("1 W", "eirp_dbm", 30),
        ("25 uW", "sensitivity_w", 25e-6),
        ("25 \u00b5W", "sensitivity_w", 25e-6),
        ("25mw", "sensitivity_w", 25e-3),
        ("0 dBm", "sensitivity_w", 1e-3),
        ("40%", "efficiency", 0.4),
        ("50 ppm", "clock_error", 50e-6),
        ("200 ms", "frame_s", 0.2),
        ("2 min", "recovery_s", 120),
        ("4k7", "load_ohm", 4700),
        ("4.7 k\u2126", "load_ohm", 4700),
        ("1 MOhm", "load_ohm", 1e6),
        ("4R7", "load_ohm", 4.7),
        ("80 cm", "position_m", 0.8),
        ("2 m", "position_m", 2),
        ("0 dBd", "antenna_gain_dbi", 2.15),
        ("-105 dBc/Hz", "phase_noise_dbc_hz", -105),
        ("1.5 /mW", "steepness_per_w", 1500),
        ("19 kbit/s", "bit_rate_bps", 19_000),
        ("20 mJ", "energy_budget_j", 0.02),
        ("9223372036854775807", "seed", 2**63 - 1),
    ],
)
def test_a_quantity_is_exactly_the_number_that_one_would_type(text, key, value):
    assert read_quantity(text, key) == value


@pytest.mark.parametrize(
    ("text", "key", "advice"),
    [
        ("20 dB", "eirp_dbm", "such as 20 dBm"),
        ("3 dBm", "margin_db", "such as 3 dB"),
        ("50%", "margin_db", "such as 3 dB"),
        ("0 W", "eirp_dbm", "such as 20 dBm"),
        ("25 MW", "saturation_w", "such as 25 uW"),
        ("5 m", "recovery_s", "such as 200 ms"),
        ("1 mohm", "load_ohm", None),
        ("10%", "min_rate", "bit/s/Hz"),
        ("1 kB/s", "bit_rate_bps", "such as 10 kbit/s"),
        ("1e999 dBm", "saturation_w", "such as 25 uW"),
        ("1,000 Hz", "tone0_hz", "write 1000 Hz or 1.000 Hz"),
    ],
)
def test_a_doubtful_quantity_says_what_to_type(text, key, advice):
    with pytest.raises(ValueError, match=advice):
        read_quantity(text, key)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"0159.,-+eE kMmu%/", "Hz", "dBm", "W", "s", "999", "\u0663"]) | st.text(max_size=2),
        max_size=8,
    ).map("".join),
    st.sampled_from(KEYS),
)
def test_any_text_gives_a_finite_number_or_advice(text, key):
    try:
        outcome = read_quantity(text, key)
    except ValueError as error:
        outcome = str(error)
    assert ("needs" in outcome or "ambiguous" in outcome) if type(outcome) is str else math.isfinite(outcome)


@given(st.floats(-120, 60))
def test_watts_and_dbm_are_inverse(level_dbm):
    power_w = read_quantity(f"{level_dbm!r} dBm", "a_w")
    assert read_quantity(f"{power_w * 1e6!r} uW", "a_dbm") == pytest.approx(level_dbm, abs=1e-9)


class Link(Settings):
    bit_rate_bps: Annotated[float, Field(ge=1000)] | Literal["auto"] = 10e3
    distance_m: tuple[float, ...] = ()
    rounds: int = 1


def read(text):
    return parse_yaml(text, "f.yaml").validate(Link)


def test_a_key_may_take_a_quantity_or_a_word():
    assert read("bit_rate_bps: Auto").bit_rate_bps == "auto"
    assert read("bit_rate_bps: 19 kbps\ndistance_m: [80 cm, 2]") == Link(
        bit_rate_bps=19e3, distance_m=(0.8, 2)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bit_rate_bps: 5", "bit_rate_bps: should be greater than or equal to 1000, got 5"),
        (
            "bit_rate_bps: fast",
            "bit_rate_bps: needs a bit rate such as 10 kbit/s, got 'fast'; it also takes auto",
        ),
        ("distance_m: [1, 2 s]", "distance_m.1: needs a length such as 1.5 m or 80 cm, got '2 s'"),
        ("rounds: 500%", "rounds: needs a whole number without a unit, got '500%'"),
    ],
)
def test_a_wrong_quantity_gives_one_line(text, message):
    with pytest.raises(InputError) as caught:
        read(text)
    assert str(caught.value) == f"f.yaml:1: {message}"
