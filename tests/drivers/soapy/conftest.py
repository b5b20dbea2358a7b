import os
import subprocess
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from backbench.common.yaml_file import dump_yaml
from backbench.controller.config import load_config
from backbench.drivers.soapy import library
from tests.drivers.soapy.emulated_usrp import EmulatedUsrp
from tests.firmware.toolchain import need


@pytest.fixture(scope="session")
def loopback_module(tmp_path_factory):
    """Build the module, and hide every other from SoapySDR, here and in each process that a test starts."""
    need("g++", "g++")
    need("gcc", "libsoapysdr-dev", "#include <SoapySDR/Device.h>", "-lSoapySDR")
    folder = tmp_path_factory.mktemp("soapy")
    module, source = folder / "loopback.so", Path(__file__).with_name("loopback.cpp")
    subprocess.run(["g++", "-std=c++17", "-shared", "-fPIC", "-o", module, source, "-lSoapySDR"], check=True)
    os.environ.update(SOAPY_SDR_ROOT=str(folder / "empty"), SOAPY_SDR_PLUGIN_PATH=str(folder))
    assert library.modules() == [str(module)]


@pytest.fixture
def usrp(loopback_module, tmp_path):
    """Serve `usrp-b210` until the test ends: usrp("rounds=2"). Its `config` and `path` lead to it."""

    def serve(*changes):
        config = load_config("usrp-b210", changes)
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        served = stack.enter_context(closing(EmulatedUsrp(config.scene(), folder)))
        ports = [f"tags.{index}.port={port}" for index, port in enumerate(served.ports)]
        served.config = load_config("usrp-b210", [*changes, f"radio.uri={served.uri}", *ports])
        served.path = folder / "bench.yaml"
        served.path.write_text(dump_yaml(served.config.model_dump(mode="json", exclude_none=True)))
        return served

    with ExitStack() as stack:
        yield serve
