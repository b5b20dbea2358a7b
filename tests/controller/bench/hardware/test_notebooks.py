"""A bench that a program opens off its main thread, or across the cells of a Jupyter kernel."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from backbench.common.errors import BenchError
from backbench.controller.bench.backend import open_bench, open_cabled_radio, reserve_bench
from backbench.controller.bench.hardware import signals
from backbench.controller.bench.hardware.lock import BenchLock
from tests.controller.bench.hardware.support import QUICK, wait_until

IMPORTS = """
import os, signal, time, warnings
from contextlib import ExitStack
import numpy as np
from backbench.controller.bench.backend import open_bench
from backbench.controller.bench.hardware import signals
from backbench.controller.config import load_config

warnings.filterwarnings("ignore", ".*fork")

def transmit(bench):
    bench.radio.set_tx_gain_db(-20)
    bench.radio.transmit(np.full((1, 4000), 1000 + 0j))
"""


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench(*QUICK)


def in_a_thread(job, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job, *arguments).result()


def transmit(opened):
    opened.radio.set_tx_gain_db(-20)
    opened.radio.transmit(np.full((1, 4000), 1000 + 0j))


def is_safe_and_free(bench):
    return bench.emulator.status()["muted"] and BenchLock(bench.emulator.uri).holder() is None


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_thread_mutes_frees_and_prints_nothing(bench, capfd, error):
    def fail():
        with open_bench(bench.config, "hardware") as opened:
            transmit(opened)
            raise error

    with pytest.raises(error):
        in_a_thread(fail)
    assert is_safe_and_free(bench) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("opens_in_main", [True, False])
def test_one_thread_may_close_what_another_opened(bench, opens_in_main):
    before = {number: signal.getsignal(number) for number in signals.STOP_SIGNALS}
    stack, opening = ExitStack(), open_bench(bench.config, "hardware")
    transmit(stack.enter_context(opening) if opens_in_main else in_a_thread(stack.enter_context, opening))
    in_a_thread(stack.close) if opens_in_main else stack.close()
    assert is_safe_and_free(bench)
    with signals.interruptible():
        pass
    assert {number: signal.getsignal(number) for number in before} == before


def test_a_thread_may_reconnect_within_a_reservation_but_not_beside_an_open_bench(bench):
    def use(opening):
        with opening:
            pass

    with reserve_bench(bench.config, "hardware"):
        in_a_thread(use, open_bench(bench.config, "hardware"))
        assert BenchLock(bench.emulator.uri).holder()
        with open_bench(bench.config, "hardware") as opened:
            transmit(opened)
            with pytest.raises(BenchError, match="open already"):
                in_a_thread(use, open_cabled_radio(bench.config, "hardware", 0, None, 0))
            assert bench.emulator.status()["rf_on"]
    assert is_safe_and_free(bench)


def test_being_stopped_by_safe_prints_nothing(bench, capfd):
    with pytest.raises(KeyboardInterrupt), open_bench(bench.config, "hardware") as opened:
        BenchLock(bench.emulator.uri).ask_holder_to_stop()
        transmit(opened)
    assert is_safe_and_free(bench) and capfd.readouterr() == ("", "")


class Kernel:
    def __init__(self, manager, client):
        self.manager, self.client, self.printed = manager, client, ""

    def start(self, code):
        self._cell = self.client.execute(code, stop_on_error=False)

    def finish(self):
        """Return the name of the exception that ended the cell, if any did."""
        error = None
        while True:
            message = self.client.get_iopub_msg(timeout=60)
            content = message["content"]
            self.printed += content.get("text", "")
            error = content.get("ename", error)
            is_ours = message["parent_header"].get("msg_id") == self._cell
            if is_ours and content.get("execution_state") == "idle":
                return error

    def run(self, code):
        self.start(code)
        return self.finish()


@pytest.fixture
def kernel(bench, tmp_path, monkeypatch):
    pytest.importorskip("ipykernel")
    from jupyter_client import KernelManager

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    manager = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel()
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        started = Kernel(manager, client)
        assert started.run(f"{IMPORTS}\nconfig = load_config({str(bench.path)!r})") is None
        yield started
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_every_way_out_of_a_kernels_cell_leaves_the_radio_muted_and_the_lock_free(bench, kernel, tmp_path):
    block = "with open_bench(config, 'hardware') as bench:\n    transmit(bench)\n    "
    assert kernel.run(block + "1 / 0") == "ZeroDivisionError" and is_safe_and_free(bench)

    kernel.start(block + "while True: bench.radio.capture(60_000)")
    wait_until(lambda: bench.emulator.status()["rf_on"])
    kernel.manager.interrupt_kernel()
    assert kernel.finish() == "KeyboardInterrupt" and is_safe_and_free(bench)

    assert (
        kernel.run("stack = ExitStack(); bench = stack.enter_context(open_bench(config, 'hardware'))") is None
    )
    assert kernel.run("assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL") is None
    interrupted = "with signals.uninterrupted():\n    signal.raise_signal(signal.SIGINT)\n    is_whole = True"
    assert kernel.run(interrupted) == "KeyboardInterrupt" and kernel.run("assert is_whole") is None

    # A worker in a session of its own outlives the kernel.
    worker_file = tmp_path / "worker"
    fork = "worker = os.fork()\nif not worker: os.setsid(); time.sleep(60); os._exit(0)\n"
    assert kernel.run(f"transmit(bench)\n{fork}open({str(worker_file)!r}, 'w').write(str(worker));") is None
    try:
        assert bench.emulator.status()["rf_on"] and not kernel.printed
        os.kill(kernel.manager.provisioner.pid, signal.SIGKILL)
        wait_until(lambda: is_safe_and_free(bench), limit_s=20)
    finally:
        with suppress(ProcessLookupError):
            os.kill(int(worker_file.read_text()), signal.SIGKILL)
