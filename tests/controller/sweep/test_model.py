"""The backend `model` against the loop, which learns the same bench from samples and serial bytes."""

import numpy as np
import pytest

from backbench.common.errors import InputError
from backbench.controller.bench.backend import open_bench
from backbench.controller.config import load_config
from backbench.controller.loop.loop import Loop
from backbench.controller.sweep.model import model_problem, run_model
from backbench.controller.sweep.records import ModelSettings, Setup

AUTO = ("air.bit_rate_bps=auto", "air.payload_bytes=auto", "plan.margin_db=auto")


def setup_of(*changes, **model):
    config = load_config("pluto-2x2", ["air.frame_s=0.05", *AUTO, *changes])
    return Setup(backend="model", config=config, model=ModelSettings(**model))


@pytest.mark.parametrize(
    "changes",
    [
        ("tags.0.sim.front_end=three-state", "tags.1.sim.front_end=on-off"),
        ("tag_defaults.sim.front_end=three-state", "tags.0.rc_levels=[0.04, 0.1, 0.3, 0.5]"),
    ],
)
def test_its_levels_are_those_that_the_boards_report(changes):
    setup = setup_of(*changes)
    with open_bench(setup.config, "sim") as bench:
        sounded = Loop(bench, setup.config).sound(0)
    problem = model_problem(setup)
    assert problem.level_absorbed is not None
    for name in ("rc_levels", "level_reflected", "level_absorbed", "level_time_share"):
        assert np.allclose(getattr(problem, name), getattr(sounded, name)), name


def test_with_auto_keys_it_predicts_the_first_round():
    setup = setup_of()
    with open_bench(setup.config, "sim") as bench:
        first = Loop(bench, setup.config).run_round(0)
    assert run_model(setup).metrics["efficiency"] == pytest.approx(first.efficiency_measured, rel=0.15)


def test_any_rc_suits_a_pulsed_front_end_too():
    assert run_model(setup_of("tag_defaults.sim.front_end=three-state", continuous_rc=True)).status == "ok"


def test_measured_rcs_must_match_a_pulsed_boards_levels():
    with pytest.raises(InputError, match="2 entries, but its board has 4 levels"):
        model_problem(setup_of("tags.0.sim.front_end=on-off", "tags.0.rc_levels=[0.1, 0.2]"))
