import cmath
import json
import math
import pickle
from pathlib import Path

import pytest

from backbench.common.errors import InputError
from backbench.controller.calibration.states import pair_rc, read_states

PLUS = "# MHz S MA R 50\n900 0.6 20\n915 0.6 20\n930 0.6 20\n"
GAMMA = cmath.rect(0.6, math.radians(20))
IMPEDANCE = (1 + GAMMA) / (1 - GAMMA)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="state.s1p", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Path(name)


def read(text, name="state.s1p", frequency_hz=915e6, port=1):
    return read_states([saved(text, name)], frequency_hz, port)[0]


def test_the_command_gives_states_pairs_and_a_chart(cli):
    files = saved(PLUS, "a$_$.s1p"), saved(PLUS.replace("0.6 20", "0.4 -160"), "_b.s1p")
    result = json.loads(cli("calibrate", "states", *files, "--frequency-mhz", 915, "--json").out)
    assert result["pairs"] == [{"files": ["a$_$.s1p", "_b.s1p"], "rc": pytest.approx(0.25)}]
    assert (result["states"][1]["magnitude"], result["states"][1]["phase_deg"]) == pytest.approx((0.4, -160))
    assert Path(result["chart"]).read_bytes().startswith(b"\x89PNG")
    assert "0.25      a$_$.s1p and _b.s1p" in cli("calibrate", "states", *files, "--frequency-mhz", 900).out


def test_another_picture_is_not_replaced(cli):
    saved("mine", "states.png")
    assert cli("calibrate", "states", saved(PLUS), "--frequency-mhz", 915).code == 2
    assert Path("states.png").read_text() == "mine"


@pytest.mark.parametrize("frequency_mhz", [899.999, 930.001, 0.915, "nan", -915])
def test_a_frequency_outside_the_range_is_bad_input(cli, frequency_mhz):
    outcome = cli("calibrate", "states", saved(PLUS), "--frequency-mhz", frequency_mhz, "--json")
    assert (outcome.code, outcome.out, Path("states.png").exists()) == (2, "", False)
    assert "900 to 930 MHz" in outcome.err or "above 0" in outcome.err


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s1p", f"! note\r\n# Hz S RI R 50\r\n915000000\t{GAMMA.real}\t{GAMMA.imag} ! here\r\n"),
        ("A.S1P", f"# ghz s db r 50\n0.915 {20 * math.log10(0.6)} 20"),
        ("a.s1p", "# R 50 MA MHz\n930 0.1 0\n915 0.6 20\n900 0.1 0"),
        ("a.s1p", "#\n.915 6e-1 +2.0E+001"),
        ("a.s1p", "# MHz S MA R 50,0\n915,0 0,6 20"),
        ("a.s1p", f"# MHz Z RI R 50\n915 {IMPEDANCE.real} {IMPEDANCE.imag}"),
        ("a.s2p", "# MHz S MA R 50\n915 0.6 20 0.1 0 0.2 0 0.3 0"),
        ("a.ts", "[Version] 2.0\n# MHz S MA R 50\n[Number of Ports] 1\n[Network Data]\n915 0.6 20\n[End]"),
    ],
)
def test_every_form_gives_the_same_reflection(name, text):
    assert read(text, name).gamma == pytest.approx(GAMMA)


def test_utf_16_and_another_port():
    path = saved("# MHz S MA R 50\n915 0.6 20 0.1 0 0.2 0 0.3 0", "a.s2p", "utf-16")
    assert read_states([path], 915e6, port=2)[0].gamma == pytest.approx(0.3)
    with pytest.raises(InputError, match="no port 3"):
        read_states([path], 915e6, port=3)


def test_one_load_against_two_references_is_one_state():
    files = saved("# MHz S RI R 75\n915 0 0", "a.s1p"), saved("# MHz S RI R 50\n915 0.2 0", "b.s1p")
    assert pair_rc(*read_states(files, 915e6)) == pytest.approx(0, abs=1e-20)


def test_a_cable_is_followed_round_and_a_match_straight_through():
    turning = read("# MHz S MA\n900 1 -160\n930 1 160")
    assert (turning.gamma, len(turning.warnings)) == (pytest.approx(-1), 1)
    assert read("# MHz S RI\n900 0 -0.1\n930 0 0.1").gamma == pytest.approx(0)
    assert read(PLUS, frequency_hz=907e6).warnings == ()


def test_more_than_a_passive_tag_can_reflect_is_flagged():
    assert "more than it gets" in read("# MHz S MA\n915 -4.4 20").warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s1p", "", "no frequencies"),
        ("a.s1p", "915 0.6 20", "line 1: a Touchstone file needs"),
        ("a.s1p", PLUS + "945 0.6", "line 5: expected a frequency and two"),
        ("a.s1p", PLUS + "945 nan 0", "line 5: .* 'nan'"),
        ("a.s1p", PLUS + "915 0.1 0", "two different values at 915 MHz"),
        ("a.s1p", "# MHz Y MA R 50\n915 1 0", "line 1: expected options"),
        ("a.s1p", "# MHz S MA R 0\n915 1 0", "reference impedance"),
        ("a.s1p", "# MHz S DB\n915 1e99 0", "no S-parameters"),
        ("a.ts", "[Version] 2.0\n[Number of Ports] 99999", "from 1 to 192"),
        ("a.s2p", PLUS + "945 0.6", "do not fit its ports"),
        ("a.txt", PLUS, r"must end in \.s1p"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(name, text, cause):
    with pytest.raises(InputError, match=f"^{name}.*{cause}"):
        read(text, name)


def test_a_pickled_network_is_not_loaded():
    class Touches:
        def __reduce__(self):
            return open, ("touched", "w")

    Path("a.s1p").write_bytes(pickle.dumps(Touches(), protocol=0))
    with pytest.raises(InputError):
        read_states([Path("a.s1p")], 915e6)
    assert not Path("touched").exists()
