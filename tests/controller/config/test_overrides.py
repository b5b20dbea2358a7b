import numpy as np
import pytest

from backbench.common.errors import InputError
from backbench.controller.config import load_config

BENCH = "radio: {board: pluto, tx_antennas: 1, rx_antennas: 1}\ntags: 1\nlimits:\n  antenna_peak_dbm: 0\n"
POWER = "format: backbench-power/1\nfrequency_hz: 915 MHz\ntx_full_scale_dbm: [6]\nrx_full_scale_dbm: [-1]\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, *settings):
        (tmp_path / "bench.yaml").write_text(text)
        return load_config(tmp_path / "bench.yaml", settings)

    return write_and_load


def test_a_dict_gives_what_set_gives():
    typed = ["tags=2", "tags.1.min_rate=0.5", "plan.order=free", "radio.frequency_hz=868e6"]
    typed += ["sim.tag_distance_m=[1, 2]", "tag_defaults.harvester.efficiency=0.3", "limits.eirp_dbm=null"]
    values = {
        "tags.1.min_rate": np.float32(0.5),
        "tags": np.int64(2),
        "plan": {"order": "free"},
        "radio": {"frequency_hz": "868 MHz"},
        "sim.tag_distance_m": np.array([1, 2]),
        "tag_defaults": {"harvester.efficiency": "30%"},
        "limits.eirp_dbm": None,
    }
    assert load_config("pluto-2x2", values) == load_config("pluto-2x2", typed)
    with pytest.raises(InputError, match=r"<settings>: plan\.margin: unknown key; did you mean margin_db"):
        load_config(None, {"plan": {"margin": 2}})


def test_a_path_in_a_dict_starts_where_the_caller_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "power.yaml").write_text(POWER.replace("[6]", "[40]"))
    config = load_config(
        "pluto-1x1", {"radio.calibration_file": (tmp_path / "power.yaml").relative_to(tmp_path)}
    )
    assert config.radio.calibration.tx_full_scale_dbm == (40,)


@pytest.mark.parametrize(
    "name", ["Tag #1", "None", "a: b", "[left]", "*", "0001", "true", "Bob's", "@home", "'a' or 'b'"]
)
def test_set_takes_a_name_as_it_stands(name):
    assert load_config(None, [f"tags.0.name={name}"]).tags[0].name == name


def test_a_choice_may_have_capitals():
    config = load_config(None, ["plan.recycling=Off", "air.combining=MVDR"])
    assert (config.plan.recycling, config.air.combining) == ("off", "mvdr")


def test_set_still_takes_a_quoted_name_and_null():
    assert load_config(None, ["tags.0.name='null'"]).tags[0].name == "null"
    assert load_config(None, ["tags.0.name=null"]).tags[0].name is None


def test_a_name_that_a_comment_would_cut_is_refused(load):
    named = BENCH.replace("tags: 1", "tags:\n- id: 1\n  name: {}").replace("{}", "NAME")
    with pytest.raises(InputError, match="write 'Tag #1' in quotes"):
        load(named.replace("NAME", "Tag #1"))
    with pytest.raises(InputError, match="write 'Tag #B' in quotes"):
        load(named.replace("NAME", "Tag #B"))
    assert load(named.replace("NAME", "Tag # 1 of 3")).tags[0].name == "Tag"


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        ("  eirp_dbm:\n", ()),
        ("  total_peak_dbm:  # ask\n", ()),
        ("  eirp_dbm: ''\n", ()),
        ("  <<: {eirp_dbm: }\n", ()),
        ("plan:\n  rate_cap:\n", ()),
        ("", ("limits.eirp_dbm=",)),
        ("", ("limits.eirp_dbm=#36",)),
        ("", ("limits={antenna_peak_dbm: 0, eirp_dbm: }",)),
    ],
)
def test_a_blank_limit_is_refused(load, lines, settings):
    with pytest.raises(InputError, match="this limit is blank"):
        load(BENCH + lines, *settings)


def test_null_is_no_limit(load):
    with pytest.raises(InputError, match="write null for no limit"):
        load(BENCH + "  eirp_dbm: none\n")
    assert load(BENCH + "  eirp_dbm: null\n").limits.eirp_dbm is None
    assert load(BENCH + "  eirp_dbm: 4 W\n", "limits.eirp_dbm=null").limits.eirp_dbm is None


def test_a_windows_path_is_found_or_gets_its_remedy(load, tmp_path):
    (tmp_path / "cal").mkdir()
    (tmp_path / "cal" / "new.yaml").write_text(POWER)
    named = BENCH.replace("pluto,", "pluto, calibration_file: PATH,")
    for path in (r"cal\new.yaml", r"'.\cal\new.yaml'", r'"cal\\new.yaml"'):
        assert load(named.replace("PATH", path)).radio.calibration.frequency_hz == 915e6
    for path in (r'"C:\Users\me\power.yaml"', r'"cal\power.yaml"', r'"cal\new.yaml"'):
        with pytest.raises(InputError, match=r"bench\.yaml:1: .*write a path with / or in single quotes"):
            load(named.replace("PATH", path))
