import pytest

from backbench.common.errors import InputError
from backbench.common.yaml_file import Document
from backbench.controller.config import Config, load_config, shipped_configs
from backbench.controller.loop.provenance import calibration_warnings

SMALLEST = """\
radio: {board: pluto, tx_antennas: 1, rx_antennas: 1}
limits:
  antenna_peak_dbm: 0
tags:
  - id: 1
"""
WHOLE_CURVE = "{model: piecewise, efficiency: 0.3, sensitivity_w: 0, saturation_w: 1}"
POWER = "format: backbench-power/1\nfrequency_hz: 868e6\ntx_full_scale_dbm: [6.5]\nrx_full_scale_dbm: [1]\n"


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "bench.yaml").write_bytes(text.encode(encoding))
        return tmp_path / "bench.yaml"

    return write


@pytest.mark.parametrize("name", shipped_configs())
def test_a_resolved_config_stands_alone(name):
    config = load_config(name)
    assert Document("stored", config.model_dump(mode="json")).validate(Config) == config


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("plan:\n  margin: 2", r"bench.yaml:7: plan.margin: unknown key; did you mean margin_db"),
        ("margin_db: 2", r"bench.yaml:6: margin_db: unknown key; it belongs at plan.margin_db"),
        ("seed: 1\nseed: 2", r"bench.yaml:7.*seed"),
        ("  - id: 1", r"bench.yaml:6: tags.1.id: an earlier tag has the id 1"),
        ("    min_rate: -1", r"bench.yaml:6: tags.0.min_rate"),
        ("tag_defaults:\n  min_rate: .nan", r"bench.yaml:7: tag_defaults.min_rate"),
        ("tag_defaults: 3", r"bench.yaml:6: tag_defaults: needs a block"),
        ("air:\n  frame_s: 0.012", r"bench.yaml:7: air.frame_s: .* need 0.016 s"),
        ("air:\n  frame_s: 4", r"bench.yaml:7: air.frame_s: .* 16 MiB buffer"),
        ("air:\n  tone1_hz: 85e3", r"bench.yaml:7: air.tone1_hz: must be at least"),
        ("air:\n  tone1_hz: 230e3", r"radio.sample_rate_hz: .* use at least"),
        ("sim:\n  events:\n  - {tag: 4}", r"bench.yaml:8: sim.events.0.tag: no tag has this id"),
        ("    rc_levels: [0.5, 0.2]", r"bench.yaml:6: tags.0.rc_levels: each level must be above"),
        ("    harvester: {curve_file: gone.yaml}", r"bench.yaml:6: .*curve_file: .*gone.yaml"),
        ("".join(f"  - id: {n}\n" for n in range(2, 66)), r"bench.yaml:4: tags: a bench has 1 to 64 tags"),
    ],
)
def test_a_fault_names_its_line_and_its_cure(written, added, message):
    with pytest.raises(InputError, match=message):
        load_config(written(SMALLEST + added))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("plan.margin_db", "write KEY=VALUE"),
        ("plna.margin_db=1", "did you mean plan"),
        ("tags.3.min_rate=1", "use 0 to 2"),
        ("seed.x=1", "seed is one value"),
        ("radio.tx_antennas=17", "less than or equal to 16"),
        ("radio.tx_antennas=4", "use board fmcomms5"),
        ("limits.antenna_peak_dbm=30", "delivers at most 25.9 dBm"),
        ("tags=1000000000", "1 to 64 tags"),
        ("plan.margin_db=[", "expected"),
    ],
)
def test_a_faulty_setting_is_blamed(setting, message):
    with pytest.raises(InputError, match=message) as caught:
        load_config(None, [setting])
    assert str(caught.value).startswith(f"--set {setting}")


def test_tags_inherit_their_defaults_key_by_key():
    settings = ["tag_defaults.sim.load_ohm=5e3", "tags.1.harvester.efficiency=0,3", "tags[2].name=007"]
    first, second, third = load_config(None, settings).tags
    assert (first.harvester.efficiency, second.harvester.efficiency) == (0.4, 0.3)
    assert second.harvester.saturation_w == 500e-6
    assert (third.sim.load_ohm, third.sim.position_m) == (5000, (1.25, 0.7))
    assert (first.backscatter_power_w, third.backscatter_power_w) == (25e-6, 20e-6)


@pytest.mark.parametrize("text", ["0001", "12E3", "1.50", "true"])
def test_a_name_or_serial_number_stays_as_typed(written, text):
    config = load_config(written(f"{SMALLEST}    usb_serial: {text}"), [f"tags.0.name={text}"])
    assert config.tags[0].usb_serial == config.tags[0].name == text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(written, encoding):
    text = shipped_configs()["pluto-2x2"].read_text().replace("\n", "\r\n")
    assert load_config(written(text, encoding)) == load_config()


def test_a_calibration_is_read_from_beside_the_config_and_checked(written, tmp_path):
    path = written(SMALLEST.replace("{board", "{calibration_file: power.yaml, board"))
    (tmp_path / "power.yaml").write_text(POWER)
    config = load_config(path)
    assert config.radio.calibration.tx_full_scale_dbm == (6.5,)
    assert "taken at 868 MHz, but the radio runs at 915 MHz" in calibration_warnings(config)[0]
    (tmp_path / "power.yaml").write_text(POWER.replace("6.5", "high"))
    with pytest.raises(InputError, match=r"bench.yaml:1: radio.calibration_file: .*power.yaml:3"):
        load_config(path)


def test_init_writes_a_config_and_never_replaces_one(cli, tmp_path):
    out = tmp_path / "mine.yaml"
    assert cli("init", "paper", "--out", out).code == 0
    assert cli("init", "pluto-1x1", "--out", out).code == 2
    assert load_config(out) == load_config("paper")
    assert "did you mean pluto-2x2" in cli("init", "pluto2x2", "--out", tmp_path / "other.yaml").err


@pytest.mark.parametrize(
    ("settings", "tags"),
    [
        (["tag_defaults.backscatter_power_w=1e-5"], [3]),
        (["tag_defaults.backscatter_power_w=1e-5", "tags.2.backscatter_power_w=1e-5"], []),
        (["tag_defaults.backscatter_power_w=1e-5", "tags=3"], []),
        (["tag_defaults.min_rate=1", "tags.0.harvester.efficiency=0.3"], []),
        (["tag_defaults.harvester.saturation_w=1e-3", "tags.0.harvester.efficiency=0.3"], []),
        (["tag_defaults.harvester.saturation_w=1e-3", f"tags.1.harvester={WHOLE_CURVE}"], [2]),
    ],
)
def test_a_changed_default_names_the_tags_that_keep_their_own_value(settings, tags):
    notes = []
    load_config("pluto-2x2", settings, notes.append)
    assert [note.split(",")[0].split(" does not reach tag ")[1] for note in notes] == list(map(str, tags))


def test_a_study_is_not_taken_for_a_config(written):
    with pytest.raises(InputError, match="this is a study"):
        load_config(written("seeds: 2\nvary:\n  plan.margin_db: [0, 1]\n"))


def test_megahertz_in_a_key_of_hertz_get_a_hint():
    with pytest.raises(InputError, match="got 915; it is in Hz"):
        load_config(None, ["radio.frequency_hz=915"])


def test_a_file_of_another_kind_gives_one_line(tmp_path):
    (tmp_path / "curve.yaml").write_text("format: backbench-curve/1\nmodel: table\npoints: []\n")
    with pytest.raises(InputError, match="backbench-power/1") as refusal:
        load_config(None, [f"radio.calibration_file={tmp_path / 'curve.yaml'}"])
    assert "\n" not in str(refusal.value)
