import json
import subprocess
import sys

import matplotlib.image
import pytest

from backbench.controller.calibration.models import MODELS
from backbench.controller.cli import build_app
from backbench.controller.cli.commands.calibrate import Model, calibrate_group
from backbench.solver.curve_file import load_curve

SWEEP = "Pin (dBm),Pdc (uW)\n-25,-0.1\n-20,0\n-15,4\n-10,40\n-5,150\n0,350\n5,700\n"


@pytest.fixture
def sweep(tmp_path):
    path = tmp_path / "$\\bad{ [red] 整流$.csv" if sys.platform != "win32" else tmp_path / "sweep.csv"
    path.write_text(SWEEP)
    return path


def test_fit_then_predict(cli, sweep, tmp_path):
    out = tmp_path / "new" / "curve.yaml"
    done = cli("calibrate", "fit", sweep, "--out", out, "--frequency-mhz", 915, "--load-v", 1.8)
    assert (done.code, done.err) == (0, "")
    for text in (sweep.name, "left out 1 point (line 2): negative power", "* table", "piecewise", "logistic"):
        assert text in done.out
    assert matplotlib.image.imread(out.with_suffix(".png")).std() > 0.05
    curve = load_curve(out)
    assert (curve.harvester.frequency_hz, curve.load.voltage_v) == (915e6, 1.8)
    assert curve.points.input_dbm == (-20, -15, -10, -5, 0, 5)
    for level_dbm, harvested_w, in_range in (
        (-15, 4e-6, True),
        (5, 7e-4, True),
        (-16, 0, False),
        (20, 7e-4, False),
    ):
        answer = json.loads(cli("calibrate", "predict", out, "--dbm", level_dbm, "--json").out)
        assert (answer["harvested_w"], answer["in_range"]) == (pytest.approx(harvested_w, rel=1e-4), in_range)
    assert "40 uW, 40.0%" in cli("calibrate", "predict", out, "--dbm", -10).out
    assert "from -15.00 to 5.00 dBm" in cli("calibrate", "predict", out, "--dbm", -30).out


def test_a_second_fit_replaces_its_own_files_but_not_the_users_picture(cli, sweep, tmp_path):
    (tmp_path / "curve.png").write_bytes(b"the datasheet's plot")
    for model in ("logistic", "piecewise"):
        assert cli("calibrate", "fit", sweep, "--out", tmp_path / "curve.yaml", "--model", model).code == 0
        assert load_curve(tmp_path / "curve.yaml").harvester.model == model
    assert (tmp_path / "curve.png").read_bytes() == b"the datasheet's plot"
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["curve.fit.png", "curve.png"]


def test_other_files_are_never_replaced(cli, sweep, tmp_path):
    config = tmp_path / "bench.yaml"
    config.write_text("tags: []\n")
    assert [cli("calibrate", "fit", sweep, "--out", out).code for out in (config, sweep)] == [2, 2]
    assert (config.read_text(), sweep.read_text()) == ("tags: []\n", SWEEP)


@pytest.mark.parametrize(
    "options", [("--output", "2:mW"), ("--load-ohm", "0"), ("--frequency-mhz", "nan"), ("--model", "cubic")]
)
def test_a_bad_option_exits_2_and_writes_nothing(cli, sweep, tmp_path, options):
    done = cli("calibrate", "fit", sweep, "--out", tmp_path / "curve.yaml", *options)
    assert done.code == 2
    assert options[0] in done.err
    assert list(tmp_path.iterdir()) == [sweep]


@pytest.mark.parametrize(("level", "message"), [("nan", "'--dbm': needs a power"), ("0", "not a curve file")])
def test_predict_refuses_bad_input(cli, sweep, level, message):
    done = cli("calibrate", "predict", sweep, "--dbm", level, "--json")
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_other_modules_share_one_group():
    app = build_app()
    assert {"fit", "predict"} <= {
        command.callback.__name__ for command in calibrate_group(app).registered_commands
    }
    assert [group.name for group in app.registered_groups].count("calibrate") == 1


def test_the_command_offers_every_model():
    assert tuple(Model) == MODELS


def test_help_loads_no_numerical_library():
    script = "import sys, backbench.controller.cli.commands.calibrate; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
