"""Recordings of another type, off frequency, or of nothing."""

import re

import numpy as np
import pytest

from tests.controller.results.iq.signals import fsk, noise, text_of

BITS = np.random.default_rng(0).integers(0, 2, 600)
RATE_HZ, TONES_HZ = 48_000, (-3000, 5000)
SAMPLES = fsk(BITS, RATE_HZ, TONES_HZ, 1000)
PARTS = np.stack([SAMPLES.real, SAMPLES.imag], axis=1)


@pytest.fixture
def decode(cli, tmp_path):
    def run(values, *flags, name="raw.iq", tones_hz=TONES_HZ):
        np.save(tmp_path / name, values) if name.endswith(".npy") else values.tofile(tmp_path / name)
        tones = (f"--tone{bit}-hz={tone_hz}" for bit, tone_hz in enumerate(tones_hz))
        return cli("decode", tmp_path / name, "--sample-rate", RATE_HZ, *tones, "--bit-rate", 1000, *flags)

    return run


def noisy(samples, eb_n0_db, seed=1):
    return (samples + noise(np.random.default_rng(seed), samples.size, 48, eb_n0_db)).astype("<c8")


def turn(offset_hz, count=SAMPLES.size):
    return np.exp(2j * np.pi * offset_hz / RATE_HZ * np.arange(count))


def sinr_db(result):
    return float(re.search(r"SINR: (\S+) dB", result.err)[1])


@pytest.mark.parametrize(
    ("sample_format", "suffix", "values"),
    [
        ("cf32", "cfile", SAMPLES.astype("<c8")),
        ("cf64", "cf64", SAMPLES),
        ("ci16", "sc16", (2000 * PARTS).astype("<i2")),
        ("ci8", "cs8", (100 * PARTS).astype("i1")),
        ("cu8", "CU8", (100 * PARTS + 128).astype("u1")),
    ],
)
def test_a_raw_type_goes_by_flag_or_suffix_and_is_never_misread(decode, sample_format, suffix, values):
    assert decode(values, "--format", sample_format).out.strip() == text_of(BITS)
    assert decode(values, name=f"raw.{suffix}").out.strip() == text_of(BITS)
    unnamed = decode(values)
    assert unnamed.out.strip() == text_of(BITS) or "--format" in unnamed.err


@pytest.mark.parametrize(
    "values", [np.round(900 * SAMPLES), 1e-4 * SAMPLES, SAMPLES.astype("<c8").astype("<c16")]
)
def test_complex128_is_recognised(decode, values):
    result = decode(values)
    assert result.out.strip() == text_of(BITS) and "complex128" in result.err


def test_an_array_saved_from_two_channels(decode):
    assert decode(np.array([SAMPLES.conj(), SAMPLES]), "--channel", 1, name="rx.npy").out.strip() == text_of(
        BITS
    )


@pytest.mark.parametrize("offset_hz", [-9150, -8000, -450, 700, 1500, 4000, 9150, 21_000])
def test_a_common_offset_is_found_beside_a_carrier(decode, offset_hz):
    result = decode(noisy((SAMPLES + 300) * turn(offset_hz), 18))
    assert result.out.strip() == text_of(BITS) and "warning" not in result.err
    assert float(re.search(r"lie (\S+) Hz", result.err)[1]) == pytest.approx(offset_hz, abs=150)


def test_a_short_burst_is_found_in_a_long_silence(decode):
    samples = np.concatenate([np.zeros(200_000), (SAMPLES * turn(9150))[: 48 * 150], np.zeros(90_000)])
    result = decode(noisy(samples, 20))
    assert text_of(BITS[2:148]) in result.out
    assert sinr_db(result) == pytest.approx(20, abs=2) and "% of the bits cannot be trusted" in result.err


def test_the_stated_tones_win_over_a_stronger_signal(decode):
    louder = 10 * fsk(1 - BITS, RATE_HZ, TONES_HZ, 1000) * turn(16_000)
    assert decode(noisy(SAMPLES + louder, 16)).out.strip() == text_of(BITS)


def test_of_two_sidebands_the_nearer_is_taken_and_the_other_named(decode):
    echo = fsk(BITS, RATE_HZ, (8000, 12_000), 1000).real
    result = decode(noisy((echo + 100) * turn(-6000), 26), tones_hz=(8000, 12_000))
    assert result.out.strip() == text_of(BITS) and "inverted" in result.err


@pytest.mark.parametrize("spacing_hz", [700, 1500, 8000])
@pytest.mark.parametrize("eb_n0_db", [8, 13, 18])
def test_the_sinr_is_what_was_put_in(decode, spacing_hz, eb_n0_db):
    tones_hz = (2000, 2000 + spacing_hz)
    result = decode(noisy(fsk(BITS, RATE_HZ, tones_hz, 1000), eb_n0_db), tones_hz=tones_hz)
    assert sinr_db(result) == pytest.approx(eb_n0_db, abs=1.2)
    assert ("warning" in result.err) == (eb_n0_db < 11)


@pytest.mark.parametrize(
    ("samples", "flags"),
    [
        (noisy(0 * SAMPLES, 0), ()),
        (noisy(0 * SAMPLES, 0), ("--tone1-hz=-2500",)),
        (np.zeros(9000, "<c8"), ()),
        (noisy(turn(5000), 20), ()),
        (noisy(SAMPLES * turn(8000), 25), ("--search-hz", 0)),
        (noisy(SAMPLES * turn(2500), 25), ("--search-hz", 0)),
        (noisy(SAMPLES, 25), ("--bit-rate", 500)),
        (noisy(SAMPLES, 25), ("--bit-rate", 900)),
        (noisy(SAMPLES, 25), ("--bit-rate", 2000)),
    ],
    ids=[
        "noise",
        "close tones",
        "zeros",
        "carrier",
        "one tone",
        "off",
        "half the rate",
        "10% off",
        "twice the rate",
    ],
)
def test_wrong_bits_come_with_a_warning(decode, samples, flags):
    assert "bits cannot be trusted" in decode(samples, *flags).err
