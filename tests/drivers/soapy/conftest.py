import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.drivers.soapy.loopback import build_module, serve_usrp
from tests.firmware.toolchain import need


@pytest.fixture(scope="session")
def loopback_module(tmp_path_factory):
    need("g++", "g++")
    need("gcc", "libsoapysdr-dev", "#include <SoapySDR/Device.h>", "-lSoapySDR")
    build_module(tmp_path_factory.mktemp("soapy"))


@pytest.fixture
def usrp(loopback_module, tmp_path):
    """Serve `usrp-b210` until the test ends: usrp("rounds=2"). Its `config` and `path` lead to it."""
    with ExitStack() as stack:
        yield lambda *changes: stack.enter_context(serve_usrp(Path(tempfile.mkdtemp(dir=tmp_path)), changes))
