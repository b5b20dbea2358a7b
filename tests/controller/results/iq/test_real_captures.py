"""Captures of a real tag, whose clock is 1.1% slow. Each byte is two Hamming(7,4) words, left uncorrected."""

import numpy as np
import pytest

from backbench.controller.air import fsk

FLAGS = ("--sample-rate", 15000, "--tone0-hz=-5160", "--tone1-hz=4725", "--bit-rate", 1000)
CAPTURES = {
    "hamming-inc-lp-s15k.iq": (79 + np.arange(841)) % 256,
    "hamming-dd-lp-s15k.iq": np.full(898, 0xDD),
}
RIGHT_IN_FIRST_RELEASE = {"hamming-inc-lp-s15k.iq": 841, "hamming-dd-lp-s15k.iq": 897}


def right_bytes(bits, expected):
    """Only the first byte's place is searched, so a single slipped bit spoils all that follow it."""
    counts = []
    for offset in range(42):
        words = bits[offset : offset + (bits.size - offset) // 14 * 14].reshape(-1, 2, 7)
        found = (words[:, :, [2, 4, 5, 6]] @ [1, 2, 4, 8] @ [16, 1])[: expected.size]
        counts.append(np.sum(found == expected[: found.size]))
    return max(counts)


@pytest.mark.parametrize("name", CAPTURES)
def test_real_captures_decode(cli, test_data, name):
    result = cli("decode", test_data / "data/iq" / name, *FLAGS)
    assert result.code == 0 and set(result.out.strip()) == {"0", "1"}
    bits = np.array(list(result.out.strip()), int)
    assert right_bytes(bits, CAPTURES[name]) >= RIGHT_IN_FIRST_RELEASE[name]


@pytest.mark.parametrize("name", CAPTURES)
def test_the_loops_own_call_decodes_them_too(test_data, name):
    samples = np.fromfile(test_data / "data/iq" / name, np.complex64)
    bits = fsk.demodulate(samples, 15000, -5160, 4725, 1000).bits
    assert right_bytes(bits, CAPTURES[name]) >= 0.995 * CAPTURES[name].size
