import json
import tarfile

import numpy as np
import pytest

from backbench.controller.air.packets import count_packets
from backbench.controller.results.iq import tuning
from tests.controller.results.iq.signals import fsk, noise, text_of, write_sigmf
from tests.controller.stored_runs import sql

BITS = np.random.default_rng(0).integers(0, 2, 600)
SAMPLES = 0.5 * fsk(BITS, 48000, (-3000, 5000), 1200)
FLAGS = ("--tone0-hz=-3000", "--tone1-hz=5000", "--bit-rate", 1200)


@pytest.fixture
def decode(cli, tmp_path):
    """Return what the command prints for raw samples."""

    def run(samples, sample_rate_hz, tones_hz, bit_rate_bps):
        samples.astype("<c8").tofile(path := tmp_path / "raw.iq")
        tones = (f"--tone{bit}-hz={tone_hz}" for bit, tone_hz in enumerate(tones_hz))
        result = cli("decode", path, "--sample-rate", sample_rate_hz, *tones, "--bit-rate", bit_rate_bps)
        assert result.code == 0, result.err
        return result.out.strip()

    return run


@pytest.mark.parametrize("clock_error", [-0.024, 0, 0.024])
@pytest.mark.parametrize(
    ("sample_rate_hz", "tones_hz", "bit_rate_bps"),
    [
        (8000, (-2000, 2000), 2000),
        (15000, (4725, -5160), 1000),
        (44100, (1200, 2400), 1200),
        (250e3, (-60e3, -40e3), 9600),
        (1e6, (100e3, 125e3), 2500),
    ],
)
def test_every_bit_comes_out_once(decode, sample_rate_hz, tones_hz, bit_rate_bps, clock_error):
    samples = fsk(BITS, sample_rate_hz, tones_hz, bit_rate_bps * (1 + clock_error))
    samples += noise(np.random.default_rng(1), samples.size, sample_rate_hz / bit_rate_bps, 20)
    assert decode(samples, sample_rate_hz, tones_hz, bit_rate_bps) == text_of(BITS)


def test_a_long_recording_with_a_drifting_clock_loses_no_bit_between_blocks(decode, monkeypatch):
    monkeypatch.setattr(tuning, "_READ_SAMPLES", 5000)
    bits = np.random.default_rng(2).integers(0, 2, 30_000)
    assert decode(fsk(bits, 8000, (-2000, 2000), 1000, drift=0.01), 8000, (-2000, 2000), 1000) == text_of(
        bits
    )


@pytest.mark.parametrize("carrier_hz", [0, -7700, 8800, 10_300 - 100e3 / 6 + 500])
def test_a_square_wave_tag_60_db_below_its_carrier(decode, carrier_hz):
    """The last carrier is one that plain decimation would fold onto a tone."""
    tones_hz = (10_300, 14_400)
    echo = np.sign(fsk(BITS, 100e3, tones_hz, 1010).real) * np.pi / 2
    carrier = 1000 * np.exp(2j * np.pi * carrier_hz / 100e3 * np.arange(echo.size))
    samples = echo + carrier + 30 + noise(np.random.default_rng(4), echo.size, 100, 20)
    assert decode(samples, 100e3, tones_hz, 1000) == text_of(BITS)


def test_bursts_of_tags_with_their_own_clocks_and_levels(decode):
    rng, pieces = np.random.default_rng(5), []
    packets = rng.integers(0, 2, (30, 120))
    for bits in packets:
        burst = 10 ** rng.uniform(0, 1) * fsk(bits, 16000, (-3000, 5000), rng.uniform(985, 1015))
        pieces += [np.zeros(rng.integers(200, 3000)), burst]
    samples = np.concatenate(pieces)
    found = decode(samples + noise(rng, samples.size, 16, 18), 16000, (-3000, 5000), 1000)
    assert [text_of(bits) in found for bits in packets] == [True] * 30


def test_a_weak_tag_right_behind_a_strong_one_keeps_its_own_clock(decode):
    rng, pieces = np.random.default_rng(1), []
    packets = rng.integers(0, 2, (30, 160))
    for index, bits in enumerate(packets):
        level = 10 ** (index % 2 * rng.uniform(0.4, 1))
        pieces += [np.zeros(32), level * fsk(bits, 16000, (-3000, 5000), rng.uniform(985, 1015))]
    samples = np.concatenate(pieces)
    found = decode(samples + noise(rng, samples.size, 16, 18), 16000, (-3000, 5000), 1000)
    assert [text_of(bits[8:-2]) in found for bits in packets] == [True] * 30


def test_fades_and_unequal_tones_slip_no_bit(decode):
    bits = np.random.default_rng(6).integers(0, 2, 1500).repeat(2)
    samples = fsk(bits, 16000, (-3000, 5000), 1000) * np.where(bits.repeat(16), 0.25, 1)
    for start in range(3001, samples.size - 3000, 2999):
        samples[start : start + 100] *= 0.05
    found = decode(samples, 16000, (-3000, 5000), 1000)
    assert len(found) == bits.size and np.mean(np.array(list(found), int) != bits) < 0.005


@pytest.mark.parametrize("eb_n0_db", [20, 200])
def test_long_runs_of_one_bit_are_counted_right(decode, eb_n0_db):
    bits = np.concatenate([[0] * 300, BITS, [1] * 700, BITS, [0] * 250, BITS, [1] * 300])
    samples = fsk(bits, 48000, (-3000, 5000), 1012)
    samples += noise(np.random.default_rng(7), samples.size, 48, eb_n0_db)
    assert decode(samples, 48000, (-3000, 5000), 1000) == text_of(bits)


def test_a_steady_tone_and_silence_come_at_the_stated_rate(decode):
    assert decode(fsk(np.ones(500, int), 48000, (-3000, 5000), 1000), 48000, (-3000, 5000), 1000) == "1" * 500
    assert decode(np.zeros(24000), 48000, (-3000, 5000), 1000) == "0" * 500


def test_the_error_rate_is_within_half_a_db_of_theory(decode):
    """Noncoherent orthogonal FSK errs with probability exp(-Eb / 2 N0) / 2."""
    rng = np.random.default_rng(3)
    bits = rng.integers(0, 2, 20_000)
    samples = fsk(bits, 16000, (-2000, 2000), 1005)
    found = decode(samples + noise(rng, samples.size, 16000 / 1005, 9), 16000, (-2000, 2000), 1000)
    assert len(found) == bits.size
    best, worst = (np.exp(-(10 ** (db / 10)) / 2) / 2 for db in (9.5, 8.5))
    assert best < np.mean(np.array(list(found), int) != bits) < worst


@pytest.mark.parametrize(
    "datatype", ["cf32_le", "cf32_be", "cf64_le", "ci32_le", "ci16_le", "ci16_be", "cu16_le", "ci8", "cu8"]
)
def test_every_complex_sigmf_type(cli, tmp_path, datatype):
    result = cli("decode", write_sigmf(tmp_path / "a", SAMPLES, datatype, sample_rate=48000), *FLAGS)
    assert (result.code, result.out) == (0, text_of(BITS) + "\n")
    assert result.err.startswith("SINR") and "warning" not in result.err


@pytest.mark.parametrize("datatype", ["rf32_le", "ri16_le", "ru8"])
def test_real_sigmf_types(cli, tmp_path, datatype):
    path = write_sigmf(tmp_path / "a", SAMPLES, datatype, sample_rate=48000)
    assert cli("decode", path, *FLAGS).out.strip() == text_of(BITS)


def test_a_recording_goes_by_either_file_its_stem_or_its_archive(cli, tmp_path):
    write_sigmf(tmp_path / "a.b", SAMPLES, "ci16_le", sample_rate=48000)
    for name, mode in (("c.sigmf", "w"), ("c.sigmf.gz", "w:gz")):
        with tarfile.open(tmp_path / name, mode) as archive:
            for part in ("meta", "data"):
                archive.add(tmp_path / f"a.b.sigmf-{part}", f"c/c.sigmf-{part}")
    for name in ("a.b.sigmf-meta", "a.b.sigmf-data", "a.b", "c.sigmf", "c.sigmf.gz"):
        assert cli("decode", tmp_path / name, *FLAGS).out.strip() == text_of(BITS), name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_on_windows(cli, tmp_path, encoding):
    path = write_sigmf(tmp_path / "a", SAMPLES, sample_rate=48000)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert cli("decode", path, *FLAGS).out.strip() == text_of(BITS)


def test_flags_take_units(cli, tmp_path):
    path = write_sigmf(tmp_path / "a", SAMPLES)
    typed = ("--sample-rate", "48 kS/s", "--tone0-hz=-3k", "--tone1-hz=5 kHz", "--bit-rate", "1 kbit/s")
    plain = ("--sample-rate", 48000, "--tone0-hz=-3000", "--tone1-hz=5000", "--bit-rate", 1000)
    assert cli("decode", path, *typed).out == cli("decode", path, *plain).out != ""


def test_suffixes_in_capitals(cli, tmp_path):
    expected = cli("decode", write_sigmf(tmp_path / "a", SAMPLES, sample_rate=48000), *FLAGS).out
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_suffix(path.suffix.upper()))
    assert cli("decode", tmp_path / "a.SIGMF-DATA", *FLAGS).out == expected != ""


def test_a_channel_can_be_chosen(cli, tmp_path):
    both = np.stack([SAMPLES, 0.5 * fsk(1 - BITS, 48000, (-3000, 5000), 1200)], axis=1)
    path = write_sigmf(tmp_path / "a", both, "ci16_le", sample_rate=48000, num_channels=2)
    first = cli("decode", path, *FLAGS)
    assert first.out.strip() == text_of(BITS) and "--channel" in first.err
    assert cli("decode", path, *FLAGS, "--channel", 1).out.strip() == text_of(1 - BITS)


def test_a_recording_that_ends_within_a_sample(cli, tmp_path):
    write_sigmf(tmp_path / "a", SAMPLES)
    for name in ("a.sigmf-data", "a.iq"):
        (tmp_path / name).write_bytes(SAMPLES.astype("<c8").tobytes() + b"abc")
        assert cli("decode", tmp_path / name, "--sample-rate", 48000, *FLAGS).out.strip() == text_of(BITS)


def test_a_runs_own_capture_gives_its_packets(cli, stored_run):
    path = stored_run("plain") / "iq/round-000000.sigmf-meta"
    about = json.loads(path.read_text())["global"]
    rows = sql(stored_run("plain"), "SELECT * FROM tag_rounds WHERE round = 0")
    for slot, row in zip(about["backbench:slots"], rows, strict=True):
        carrier_hz = about["backbench:carrier_offset_hz"]
        tones = [f"--tone{bit}-hz={carrier_hz + hz}" for bit, hz in enumerate(slot["tones_hz"])]
        result = cli("decode", path, *tones, "--bit-rate", slot["bit_rate_bps"])
        bits = np.array(list(result.out.strip()), np.uint8)
        assert "no clock" not in result.err
        found = count_packets(bits, slot["tag_id"], slot["schedule_id"], slot["payload_bytes"])
        assert found.good >= row["packets_good"] > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--sample-rate", 44100], "its sample rate is 48000 Hz"),
        (["--tone1-hz=915e6"], "offset from the recording's centre"),
        (["--tone1-hz=nan"], "--tone1-hz"),
        (["--tone1-hz=-3000"], "must differ"),
        (["--bit-rate", 0], "above 0"),
        (["--bit-rate", 40000], "samples a bit"),
        (["--bit-rate", 1], "less than two bits"),
        (["--channel", 1], "only channel 0"),
    ],
)
def test_bad_flags(cli, tmp_path, arguments, cause):
    result = cli("decode", write_sigmf(tmp_path / "a", SAMPLES, sample_rate=48000), *FLAGS, *arguments)
    assert (result.code, result.out) == (2, "") and cause in result.err


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.iq", None, "No such file"),
        ("a.iq", b"", "0 samples"),
        ("a.iq", np.full(999, np.nan, "<c8").tobytes(), "sample 0 is"),
        ("a.iq", np.random.default_rng(0).bytes(8000), "of another type"),
        ("a.wav", b"RIFF", "not raw complex64"),
        ("a.sigmf-data", b"12345678", "a.sigmf-meta"),
        ("a.sigmf-meta", b"{\n,", "a.sigmf-meta:2: not valid JSON"),
        ("a.sigmf-meta", b"[]", "no core:datatype"),
        ("a.sigmf-meta", b'{"global": {"core:datatype": "cf32_le"}}', "a.sigmf-data"),
        ("a.sigmf-meta", b'{"global": {"core:datatype": "ci8", "core:num_channels": 0}}', "num_channels"),
        ("a.sigmf", b"no archive", "a.sigmf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(cli, tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    result = cli("decode", tmp_path / name, "--sample-rate", 48000, *FLAGS)
    assert (result.code, result.out) == (2, "") and cause in result.err
