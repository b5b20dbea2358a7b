"""2-FSK recordings made without any of the product's code."""

import json

import numpy as np


def fsk(bits, sample_rate_hz, tones_hz, bit_rate_bps, drift=0.0):
    """Continuous phase, unit power. `drift` is how far the bit rate moves from the first bit to the last."""
    rates = bit_rate_bps * (1 + drift * np.linspace(-0.5, 0.5, len(bits)))
    ends = np.cumsum(sample_rate_hz / rates)
    tones = np.array(tones_hz)[bits[np.searchsorted(ends, np.arange(int(ends[-1])))]]
    return np.exp(2j * np.pi * np.cumsum(tones) / sample_rate_hz)


def noise(rng, count, samples_per_bit, eb_n0_db):
    deviation = np.sqrt(samples_per_bit / 10 ** (eb_n0_db / 10) / 2)
    return deviation * (rng.standard_normal(count) + 1j * rng.standard_normal(count))


def text_of(bits):
    return "".join(map(str, bits))


def write_sigmf(stem, samples, datatype="cf32_le", **fields):
    """Write samples, or samples x channels, that lie within +-1. Return the metadata's path."""
    kind, (bits, _, order) = datatype[1], datatype[2:].partition("_")
    values = np.stack([samples.real, samples.imag], axis=-1) if datatype[0] == "c" else samples.real
    if kind != "f":
        values = np.rint((values + (kind == "u")) * 2 ** (int(bits) - 1))
    values.astype(f"{'>' if order == 'be' else '<'}{kind}{int(bits) // 8}").tofile(f"{stem}.sigmf-data")
    about = {"version": "1.0.0", "datatype": datatype} | fields
    metadata = {
        "global": {f"core:{key}": value for key, value in about.items()},
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    (path := stem.with_name(f"{stem.name}.sigmf-meta")).write_text(json.dumps(metadata, indent=1))
    return path
