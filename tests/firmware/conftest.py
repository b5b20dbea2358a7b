from contextlib import closing
from functools import cache

import pytest

from backbench.firmware_interface.levels import FRONT_ENDS
from tests.firmware import toolchain
from tests.firmware.emulated_tag import EmulatedTag, linked, load_emulator
from tests.firmware.schedules import IDENTITIES
from tests.firmware.simulated_tag import SimulatedTag


@pytest.fixture(params=FRONT_ENDS)
def front_end(request):
    return request.param


@pytest.fixture(scope="session")
def built_hex(tmp_path_factory):
    return cache(lambda name: toolchain.build_hex(tmp_path_factory.mktemp("firmware"), f"FRONT_END={name}"))


@pytest.fixture
def hex_path(built_hex, front_end):
    return built_hex(front_end)


@pytest.fixture(scope="session")
def emulator(tmp_path_factory):
    return load_emulator(toolchain.build_emulator(tmp_path_factory.mktemp("emulator")))


@pytest.fixture
def chip(emulator, hex_path, front_end):
    with closing(EmulatedTag(emulator, hex_path, IDENTITIES[front_end])) as emulated:
        yield emulated
        assert emulated.lost_bytes == 0


@pytest.fixture(params=["firmware", "simulator"])
def tag(request, front_end):
    """Both implementations in turn. A module that is about the chip alone overrides this."""
    if request.param == "firmware":
        return request.getfixturevalue("chip")
    return SimulatedTag(IDENTITIES[front_end])


@pytest.fixture
def link(tag):
    with linked(tag) as opened:
        yield opened
