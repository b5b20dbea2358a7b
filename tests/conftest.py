import os
import signal
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update(
    SOAPY_SDR_ROOT=os.devnull, SOAPY_SDR_PLUGIN_PATH=""
)  # No test may load a real radio module.

import pytest
from hypothesis import settings

from backbench.controller.cli import main

# A shell's background job ignores Ctrl-C, and so would every program that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    return _fail_if_skipped_in_ci(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return _fail_if_skipped_in_ci(report)


def _fail_if_skipped_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skipped test fails in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def test_data():
    """The folder of reference problems, real curves, captures and board dumps."""
    folder = os.environ.get("BACKBENCH_TEST_DATA")
    if not folder:
        pytest.skip("BACKBENCH_TEST_DATA does not name the folder of outside test data")
    return Path(folder).resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run a backbench command in this process: cli("solve", path).code."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run


@dataclass
class EmulatedBench:
    """`config`, which is also in the file `path`, leads the hardware backend to `emulator`."""

    emulator: object
    config: object
    path: Path


@pytest.fixture
def emulated_bench(tmp_path):
    """Serve a bench from this process until the test ends: emulated_bench("pluto-1x1", "rounds=2").

    Its `emulator` has `status()`, with the keys `rf_on` and `muted`, and `inject("tag-reset,tag=1")`.
    """
    from backbench.common.errors import BenchError
    from backbench.controller.bench.backend import open_emulator
    from backbench.controller.bench.hardware.emulated_config import write_emulated_config
    from backbench.controller.config import load_config
    from backbench.drivers.ad9361.library import load_adi

    def serve(source="pluto-2x2", *changes):
        config = load_config(source, changes)
        if os.name != "posix":
            pytest.skip("the emulator needs pseudo-terminals")
        try:
            load_adi(config.radio.board)
        except BenchError as error:
            pytest.skip(str(error))
        emulator, served = stack.enter_context(open_emulator(config))
        path = tmp_path / f"emulated-{emulator.uri.rpartition(':')[2]}.yaml"
        write_emulated_config(path, served)
        return EmulatedBench(emulator, served, path)

    with ExitStack() as stack:
        yield serve
