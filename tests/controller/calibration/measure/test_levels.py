"""`calibrate levels`, judged by the truth that the simulator hides, and what a run does with its file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

import backbench
from backbench.common.units import to_db
from backbench.controller.config import load_config
from backbench.controller.loop.provenance import calibration_warnings
from backbench.controller.sweep.model import model_problem
from backbench.controller.sweep.records import Setup
from backbench.drivers.sim.switch import Switch
from backbench.drivers.sim.world import World
from backbench.firmware_interface.messages import Mode

FILE = Path(__file__).parents[3] / "fixtures" / "calibration" / "levels_version_1.yaml"
TRUE_RCS = np.array([0.02, 0.3, 0.55, 0.8])
WRONG = f"tag_defaults.sim.true_rc_levels={TRUE_RCS.tolist()}"
SHORT = "air.longest_round_s=0.01"


def sets(changes):
    return [f"--set={change}" for change in changes]


@pytest.fixture
def calibrate(cli, witness):
    def run(*changes, options=()):
        return cli("calibrate", "levels", "pluto-2x2", "--backend=sim", "--tag=1", *options, *sets(changes))

    return run


def found():
    return yaml.safe_load(Path("levels-1.yaml").read_text())


@pytest.mark.parametrize(
    ("changes", "rcs", "absorbed"),
    [
        # Neither the curve nor the radio's full scales are right here.
        (["tags.0.sim.harvester_scale=0.5", "sim.tx_error_db=[-2, 1]"], TRUE_RCS, 1 - TRUE_RCS),
        (["tags.0.sim.harvester_lag_s=0.3", "sounding.settle_s=2e-4"], TRUE_RCS, 1 - TRUE_RCS),
        # An on-off pulse of share d gives sin^2(pi d) / 4, and a three-state one sin^2(pi d / 2).
        (
            ["tags.0.sim.front_end=on-off", "tags.0.sim.switch_loss_db=1", "tags.0.sim.adc_full_scale_v=1.1"],
            np.sin(np.pi * np.array([0.05, 0.15, 0.25, 0.4])) ** 2 / 4,
            [0.95, 0.85, 0.75, 0.6],
        ),
        (
            ["tags.0.sim.front_end=three-state", "tag_defaults.sim.structural_gamma=0.6"],
            np.sin(np.pi * np.array([0.1, 0.3, 0.7, 1.0]) / 2) ** 2,
            [0.9, 0.7, 0.3, 0],
        ),
    ],
)
def test_hidden_levels_are_found(calibrate, witness, changes, rcs, absorbed):
    result = calibrate(*changes, f"tags.0.sim.true_rc_levels={rcs.round(4).tolist()}")
    assert result.code == 0, result.err
    assert found()["echo_db"] == pytest.approx(to_db(rcs / rcs[-1]), abs=0.15)
    assert found()["absorbed"] == pytest.approx(absorbed, rel=0.025)
    assert ("level 3 harvests too little" in result.out) == (absorbed[3] == 0)
    assert "is assumed, and was not measured" in result.out and witness.is_silent


def test_a_run_misses_its_plan_before_and_meets_it_after(calibrate, cli):
    def errors(out, *changes):
        options = sets([WRONG, SHORT, *changes])
        assert cli("run", "--backend=sim", "--rounds=1", f"--out={out}", *options).code == 0
        rows = backbench.open_run(out).table
        sinr_db = (rows.sinr_db_measured - rows.sinr_db_planned).abs().max()
        return sinr_db, (rows.harvested_j_measured / rows.harvested_j_planned - 1).abs().max()

    sinr_db, harvest = errors("before")
    assert sinr_db > 1.5 and harvest > 0.15
    assert calibrate(WRONG).code == 0
    sinr_db, harvest = errors("after", "tag_defaults.levels_file=levels-1.yaml")
    assert sinr_db < 1 and harvest < 0.07


def test_a_run_needs_the_file_no_more(cli, witness):
    Path("mine.yaml").write_text(FILE.read_text())
    options = sets([WRONG, SHORT, "tags.1.levels_file=mine.yaml"])
    assert cli("run", "--backend=sim", "--rounds=1", "--out=run", "--save-iq", *options).code == 0
    Path("mine.yaml").unlink()
    assert cli("run", "--resume", "--out=run", "--rounds=2").code == 0
    assert cli("replay", "run").code == 0
    problem = backbench.open_run("run").problem(1)
    assert problem.rc_levels[1] == pytest.approx(TRUE_RCS * 0.6 / 0.8, rel=0.01)
    assert problem.level_absorbed[1] == (0.98, 0.7, 0.45, 0.2)
    assert problem.level_absorbed[0] == pytest.approx([0.95, 0.85, 0.65, 0.4])


def test_a_model_sweep_takes_the_file_and_scales_it_to_rc_levels():
    changes = [
        f"tag_defaults.levels_file={FILE}",
        "tags.0.rc_levels=[0.1, 0.2, 0.3, 0.8]",
        "tags.2.levels_file=null",
    ]
    setup = Setup(backend="model", config=load_config(None, changes))
    problem = model_problem(Setup.model_validate_json(setup.model_dump_json()))  # as a worker gets it
    assert problem.rc_levels[0] == pytest.approx(TRUE_RCS, rel=0.01)
    assert problem.rc_levels[2] == (0.05, 0.15, 0.35, 0.6)
    assert [row[-1] for row in problem.level_absorbed] == [0.2, 0.2, 0.4]
    without = Setup(backend="model", config=load_config(None, changes[1:]))
    assert setup.fingerprint(False) != without.fingerprint(False)


@pytest.mark.parametrize(
    ("change", "edit", "message"),
    [
        ("front_end=on-off", ("", ""), "is for the front end taps, but its board has on-off"),
        ("rc_levels=[0.1, 0.5]", ("", ""), "mine.yaml has 4 levels, but its board has 2"),
        (
            "front_end=on-off",
            ("taps", "on-off\npulse_shares: [0.1, 0.2, 0.4, 0.5]"),
            "but its board has [0.1, 0.2, 0.3, 0.5]",
        ),
        ("front_end=taps", ("-4.26", "-1"), "mine.yaml:3: echo_db: each level must be above"),
        ("front_end=taps", ("0.7, ", ""), "absorbed: needs one number for each of echo_db, got 3 for 4"),
        ("front_end=taps", ("0.98", "98"), "absorbed.0: should be less than or equal to 1"),
        ("front_end=taps", ("levels/1", "levels/2"), "format: should be 'backbench-levels/1'"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_before_anything_is_sent(cli, witness, change, edit, message):
    Path("mine.yaml").write_text(FILE.read_text().replace(*edit))
    result = cli("run", "--backend=sim", *sets([f"tags.0.sim.{change}", "tags.0.levels_file=mine.yaml"]))
    assert result.code == 2 and message in result.err
    assert not witness.antenna and not Path("runs").exists()


def test_a_file_from_the_simulator_or_another_frequency_is_doubted():
    config = load_config(None, [f"tags.0.levels_file={FILE}", "radio.frequency_hz=868e6"])
    doubts = [one for one in calibration_warnings(config, "hardware") if "levels file of tag 1" in one]
    assert "taken at 915 MHz" in doubts[0] and "taken on the simulator" in doubts[1]


def test_it_replaces_only_its_own_file_and_needs_no_earlier_one(calibrate, witness):
    Path("levels-1.yaml").write_text("rounds: 3\n")
    assert "is not a levels file" in calibrate().err
    assert "use one of 1, 2, 3" in calibrate(options=["--tag=9"]).err and not witness.antenna
    Path("levels-1.yaml").write_text(FILE.read_text())
    files = ["tags.0.levels_file=levels-1.yaml", "tag_defaults.levels_file=not-yet.yaml"]
    assert calibrate(*files, "tags.0.sim.rc_levels=[0.3]").code == 0
    assert (found()["echo_db"], found()["absorbed"]) == ([0], pytest.approx([0.7], abs=0.01))


def test_a_level_that_needs_more_power_keeps_to_every_rating(calibrate, witness, monkeypatch):
    """The top level takes in so little that it asks for all the power there is."""
    transmit, peaks_w = World.transmit, []

    def watched(world, sent):
        if any(slot.mode == Mode.TONE and slot.level == 0 for slot in world.tags[0].active.schedule.slots):
            peaks_w.append(None)  # The sounding is over.
        if peaks_w:
            peaks_w.append((np.abs(world.room.at(world.now_s).forward @ sent) ** 2).max(axis=1))
        transmit(world, sent)

    monkeypatch.setattr(World, "transmit", watched)
    board = ["tags.0.sim.rc_levels=[0.2, 0.9]", "tags.1.max_input_dbm=-4", "sounding.pilot_backoff_db=10"]
    assert calibrate(*board).code == 0
    assert -8 < to_db(max(peak[1] for peak in peaks_w if peak is not None) * 1e3) < -4
    assert max(witness.antenna) < 20.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("harvester_scale=0", "tag 1: unpowered"),
        ("detector_threshold_dbm=30", "tag 1: no sync"),
        ("true_rc_levels=[0.0001, 0.15, 0.35, 0.6]", "the echo of level 0"),
    ],
)
def test_a_fault_is_named_and_gives_no_file(calibrate, witness, change, message):
    result = calibrate(f"tags.0.sim.{change}", "sim.noise_figure_db=52")
    assert result.code == 1 and message in result.err
    assert witness.is_silent and not list(Path().iterdir())


def test_swapped_select_lines_are_shown_and_give_no_file(calibrate, monkeypatch):
    level = Switch.level
    monkeypatch.setattr(
        Switch, "level", lambda one, slot: level(one, replace(slot, level=[0, 2, 1, 3][slot.level]))
    )
    result = calibrate()
    assert result.code == 1 and "level 2 echoes no more than level 1; check the switch's wiring" in result.err
    assert "0.650" in result.out and not list(Path().iterdir())


def test_an_interruption_leaves_the_radio_silent(calibrate, witness, monkeypatch):
    advance = World.advance

    def interrupted(world, duration_s):
        if world.is_transmitting and len(witness.antenna) > 12:
            raise KeyboardInterrupt
        advance(world, duration_s)

    monkeypatch.setattr(World, "advance", interrupted)
    assert calibrate().code == 130 and witness.is_silent and not list(Path().iterdir())
