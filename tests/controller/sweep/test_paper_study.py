"""The shipped study of the paper."""

import json
import runpy

import numpy as np
import pytest

from backbench.controller.sweep.model import model_problem
from backbench.controller.sweep.points import points
from backbench.controller.sweep.records import Draw
from backbench.controller.sweep.study import find_study, load_study
from backbench.controller.sweep.workers import run_draw
from backbench.solver import solve
from backbench.solver.options import METHODS, PAPER_METHODS


@pytest.fixture(scope="module")
def study():
    return load_study(find_study("paper"))


@pytest.fixture(scope="module")
def draw(study):
    by_place = {(point.figure, *point.labels): point for point in points(study)}

    def at(*place, method="joint", seed=0):
        return Draw(by_place[place].fingerprint, method, seed, by_place[place].setup_json)

    return at


def test_the_three_figures_and_the_table_have_every_method(study):
    methods = {part.figure.name: sorted(part.figure.methods) for part in study.figures}
    assert [methods[name] for name in ("budget", "antennas", "tags", "rc")] == [sorted(METHODS)] * 4
    like_for_like = [methods[f"{name}-algorithm1"] for name in ("budget", "antennas", "tags")]
    assert like_for_like == [sorted(["joint", *PAPER_METHODS])] * 3


def test_figures_share_the_draws_of_the_papers_own_setting(draw):
    places = [("budget", 30), ("antennas", 4), ("tags", 5), ("rc", "nonlinear")]
    assert len({draw(*place).fingerprint for place in places}) == 1


def test_its_problems_have_the_papers_parameters(draw, test_data):
    reference = json.loads((test_data / "problems/paper-n5-m4-0.json").read_text())
    ours = model_problem(draw("budget", 30).setup()).to_dict()
    for key, value in reference.items():
        if key.startswith("h_"):
            assert np.shape(ours[key]) == np.shape(value)
        elif isinstance(value, str):
            assert ours[key] == value
        else:
            assert np.allclose(ours[key], value, rtol=1e-5, atol=0), key
    assert not ours.get("antenna_peak_w") and not ours.get("rc_levels")


def test_path_loss_is_the_cube_of_about_four_metres(draw):
    gains = [np.abs(model_problem(draw("tags", 10, seed=seed).setup()).h_forward) ** 2 for seed in range(30)]
    # The mean of d^-3 over a disc of radius r at distance D is D^-3 (1 + 9 r^2 / 8 D^2), to second order.
    assert np.mean(gains) == pytest.approx(4**-3 * (1 + 9 / 128), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_draw_is_what_the_independent_scorer_gives_its_plan(draw, test_data, method):
    score = runpy.run_path(str(test_data / "check_plan.py"))["score"]
    one = draw("tags", 3, method=method)
    problem = model_problem(one.setup())
    efficiency, faults = score(problem.to_dict(), solve(problem, method, paper_start="least-power").to_dict())
    assert not faults
    assert run_draw(one).metrics["efficiency"] == pytest.approx(efficiency, rel=1e-6)


def test_a_budget_that_does_not_bind_leaves_algorithm_1_as_it_was(draw):
    """At 25 dBm, the convex solver stalls on this draw's first starts."""
    low, high = (run_draw(draw("budget", dbm, method="paper-no-recycling", seed=4)) for dbm in (20, 25))
    assert high.metrics["efficiency"] == pytest.approx(low.metrics["efficiency"], rel=0.01)
