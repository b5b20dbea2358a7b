"""Builds the SoapySDR module, and serves a config's bench behind it."""

import os
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

from backbench.common.yaml_file import dump_yaml
from backbench.controller.config import load_config
from backbench.drivers.soapy import library
from tests.drivers.soapy.emulated_usrp import EmulatedUsrp


def build_module(folder):
    """Also hides every other module from SoapySDR, here and in each process that this one starts."""
    module, source = folder / "loopback.so", Path(__file__).with_name("loopback.cpp")
    subprocess.run(["g++", "-std=c++17", "-shared", "-fPIC", "-o", module, source, "-lSoapySDR"], check=True)
    os.environ.update(SOAPY_SDR_ROOT=str(folder / "empty"), SOAPY_SDR_PLUGIN_PATH=str(folder))
    assert library.modules() == [str(module)]


@contextmanager
def serve_usrp(folder, changes):
    """The device's `config`, which is also in the file `path`, leads to it."""
    with closing(EmulatedUsrp(load_config("usrp-b210", changes).scene(), folder)) as served:
        ports = [f"tags.{index}.port={port}" for index, port in enumerate(served.ports)]
        served.config = load_config("usrp-b210", [*changes, f"radio.uri={served.uri}", *ports])
        served.path = folder / "bench.yaml"
        served.path.write_text(dump_yaml(served.config.model_dump(mode="json", exclude_none=True)))
        yield served
