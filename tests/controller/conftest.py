import shutil
from contextlib import ExitStack
from functools import cache

import pytest

from backbench.controller.bench.backend import open_simulated
from backbench.controller.config import load_config
from backbench.controller.loop.loop import Loop
from backbench.drivers.sim.world import World
from tests.controller.stored_runs import RECIPES, make_run


@pytest.fixture
def sim_loop():
    """Bring a simulated bench up, and return its loop and its hidden truth: sim_loop("seed=3")."""
    with ExitStack() as stack:

        def start(*settings, name=None):
            config = load_config(name, settings)
            world = World(config.scene())
            return Loop(stack.enter_context(open_simulated(config, world)), config), world

        yield start


@pytest.fixture(scope="session")
def stored_run(tmp_path_factory):
    """Return the folder of a finished run, with its IQ, that other tests read too: stored_run("plain")."""
    return cache(lambda name: make_run(tmp_path_factory.mktemp("runs") / name, *RECIPES[name], save_iq=True))


@pytest.fixture
def copied_run(stored_run, tmp_path):
    """Return a copy of a stored run, which the test may change."""
    return lambda name: shutil.copytree(stored_run(name), tmp_path / name)
