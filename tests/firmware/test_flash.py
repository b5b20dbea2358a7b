"""`backbench tag flash` with the real compiler and avrdude, on a stand-in Arduino."""

import shutil
import subprocess
from contextlib import ExitStack, closing
from functools import partial

import pytest

from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.firmware_interface import flashing, serial_port
from tests.firmware import toolchain
from tests.firmware.bootloader import Arduino
from tests.firmware.emulated_tag import EmulatedTag
from tests.firmware.schedules import IDENTITY
from tests.firmware_interface.pty_port import PATIENT_S, pty_port

OPEN_TAG = serial_port.open_tag


@pytest.fixture
def flash(cli, monkeypatch):
    toolchain.need("avr-gcc", "gcc-avr")
    toolchain.need("avrdude", "avrdude")
    monkeypatch.setattr(serial_port, "open_tag", partial(OPEN_TAG, reply_timeout_s=PATIENT_S))

    def run(hear, *options):
        with pty_port(hear, whole_requests=False) as port:
            return cli("tag", "flash", port, *options)

    return run


@pytest.fixture
def prebuilt(monkeypatch, built_hex):
    """Spares the compiler where a test is about what follows it."""
    monkeypatch.setattr(flashing, "_build", lambda *_: built_hex("taps"))


def test_the_image_that_make_builds_is_written_and_answers(flash, emulator, tmp_path):
    def boot(image):
        (tmp_path / "flash.bin").write_bytes(image.rstrip(b"\xff"))
        subprocess.check_call(["avr-objcopy", "-Ibinary", "-Oihex", "flash.bin", "flash.hex"], cwd=tmp_path)
        return stack.enter_context(closing(EmulatedTag(emulator, tmp_path / "flash.hex"))).exchange

    options = "--front-end on-off --switch-loss-db 1 --load-ohm 4700 --adc-reference internal"
    with ExitStack() as stack:
        outcome = flash(Arduino(boot).hear, *options.split())
    assert outcome.code == 0, outcome.err
    report = outcome.out.partition("The tag reports")[2]
    for text in ("front end   on-off", "0.1032, 0.1577", "10%, 20%, 30%, 50%", "4700 ohm", "1.1 V", "set-id"):
        assert text in report
    variables = "FRONT_END=on-off SWITCH_LOSS_DB=1 LOAD_OHM=4700 ADC_REFERENCE=internal"
    made = toolchain.build_hex(tmp_path, *variables.split())
    subprocess.check_call(["avr-objcopy", "-Iihex", "-Obinary", made, tmp_path / "made.bin"])
    assert (tmp_path / "flash.bin").read_bytes() == (tmp_path / "made.bin").read_bytes().rstrip(b"\xff")


def test_a_tag_that_reports_other_constants_is_a_fault(flash, prebuilt):
    outcome = flash(Arduino(lambda _: TagFirmware(IDENTITY).receive).hear, "--load-ohm", "4700")
    assert (outcome.code, "reports other constants" in outcome.err) == (1, True)


def test_a_tag_that_stays_silent_is_a_fault(flash, prebuilt, monkeypatch):
    monkeypatch.setattr(serial_port, "open_tag", partial(OPEN_TAG, boot_timeout_s=0.1))
    outcome = flash(Arduino(lambda _: lambda _: b"").hear)
    assert (outcome.code, "written and verified, but does not answer" in outcome.err) == (1, True)


def test_another_chip_is_left_as_it_was(flash, prebuilt):
    atmega168 = Arduino(lambda _: None, signature=b"\x1e\x94\x06")
    outcome = flash(atmega168.hear)
    assert (outcome.code, "signature" in outcome.err, set(atmega168.flash)) == (1, True, {0xFF})


def test_a_silent_bootloader_suggests_the_other_rate(flash, prebuilt, monkeypatch):
    monkeypatch.setattr(flashing, "UPLOAD_TIMEOUT_S", 0.5)
    outcome = flash(lambda _: b"")
    assert (outcome.code, "--upload-baud 57600" in outcome.err) == (1, True)


def test_a_port_that_a_run_holds_is_not_touched(flash, cli):
    with pty_port(pytest.fail) as port, closing(serial_port.SerialStream(port, "a run")):
        assert "the port is busy" in cli("tag", "flash", port).err


def test_every_missing_tool_is_named(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    outcome = cli("tag", "flash", tmp_path / "port")
    assert (outcome.code, "install gcc-avr binutils-avr avrdude avr-libc." in outcome.err) == (1, True)


def test_one_missing_tool_is_named_alone(flash, cli, tmp_path, monkeypatch):
    for tool in ("avr-gcc", "avr-objcopy"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "flashing needs avrdude. " in cli("tag", "flash", tmp_path / "port").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--front-end spdt", "taps, on-off or three-state"),
        ("--front-end on-off --rc-levels 0.1,0.3", "0.25 at most"),
        ("--front-end on-off --switch-loss-db 1 --rc-levels 0.2", "0.1577 at most"),
        ("--front-end three-state --rc-levels 0.0001,0.0002", "same pulse"),
        ("--front-end three-state --rc-levels " + ",".join(f"0.{n}" for n in range(10, 70, 5)), "11 levels"),
        ("--load-ohm nan", "such as 10000"),
    ],
)
def test_a_wrong_constant_is_named_before_anything_else(cli, tmp_path, options, cause):
    outcome = cli("tag", "flash", tmp_path / "missing", *options.split())
    assert (outcome.code, options.split()[-2] in outcome.err, cause in outcome.err) == (2, True, True)


def test_a_url_cannot_be_flashed(cli):
    assert cli("tag", "flash", "loop://").code == 2
