"""Builds the firmware with a board's constants, writes it through the bootloader, and checks the result."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

from backbench.common.errors import BenchError, InputError
from backbench.firmware_interface import serial_port
from backbench.firmware_interface.board_constants import BoardConstants
from backbench.firmware_interface.link import TagError, TagSilentError
from backbench.firmware_interface.messages import Identity

# Writing and verifying take a few seconds. With a silent board, avrdude would go on for a minute.
UPLOAD_TIMEOUT_S = 20.0
_BOARD = "boards/atmega328p"
_DEBIAN_PACKAGES = {
    "avr-gcc": "gcc-avr",
    "avr-objcopy": "binutils-avr",
    "avr-libc": "avr-libc",
    "avrdude": "avrdude",
}


def flash_tag(port: str, constants: BoardConstants, upload_baud: int = 115_200) -> Identity:
    """Return the tag's handshake, once it shows these constants. The tag keeps its id."""
    if "://" in port or not port.strip():
        raise InputError(f"'{port}': flashing needs the board's own device, such as /dev/ttyUSB0 or COM3")
    _check_tools()
    serial_port.SerialStream(port, port).close()  # Says why a port is of no use, and spares one in a run.
    with tempfile.TemporaryDirectory(prefix="backbench-") as folder:
        _upload(_build(constants, Path(folder)), port, upload_baud)
    return _confirm(port, constants)


def _sources() -> Path:
    """A wheel holds the folder inside the package; a source tree holds it beside the package."""
    package = Path(__file__).parents[1]
    for folder in (package / "firmware", package.parent / "firmware"):
        if (folder / _BOARD).is_dir():
            return folder
    raise BenchError(f"{package}: this installation lacks the firmware's sources; install backbench again")


def _check_tools() -> None:
    missing = [tool for tool in ("avr-gcc", "avr-objcopy", "avrdude") if not shutil.which(tool)]
    # A compiler that finds a library prints its whole path. Debian's does not bring this one along.
    if "avr-gcc" in missing or not Path(_run("avr-gcc", "-print-file-name=libc.a").strip()).is_absolute():
        missing.append("avr-libc")
    if missing:
        packages = " ".join(_DEBIAN_PACKAGES[tool] for tool in missing)
        raise BenchError(
            f"flashing needs {', '.join(missing)}. On Debian or Ubuntu: sudo apt install {packages}. "
            "Elsewhere, put the bin folders of an AVR toolchain and of avrdude on the PATH"
        )


def _build(constants: BoardConstants, folder: Path) -> Path:
    core, board = _sources() / "core", _sources() / _BOARD
    elf, image = folder / "tag.elf", folder / "tag.hex"
    (folder / "front_end.h").write_text(constants.c_header())
    flags = [*(board / "gcc_flags").read_text().split(), *(f"-I{path}" for path in (core, board, folder))]
    _run("avr-gcc", *flags, "-o", elf, *sorted([*core.glob("*.c"), *board.glob("*.c")]))
    _run("avr-objcopy", "-O", "ihex", "-j", ".text", "-j", ".data", elf, image)
    return image


def _upload(image: Path, port: str, baud: int) -> None:
    options = ["-q", "-q", "-p", "atmega328p", "-c", "arduino", "-P", port, "-b", str(baud), "-D"]
    try:
        _run("avrdude", *options, "-U", f"flash:w:{image}:i", timeout_s=UPLOAD_TIMEOUT_S)
    except BenchError as error:
        other = (
            "an old Nano needs --upload-baud 57600" if baud != 57_600 else "a new one needs no --upload-baud"
        )
        raise BenchError(
            f"{port}: the firmware was not written. Check that this is an ATmega328P Arduino with nothing on "
            f"D0 and D1; {other}.\n{error}"
        ) from None


def _confirm(port: str, constants: BoardConstants) -> Identity:
    try:
        link, identity = serial_port.open_tag(port)
    except TagSilentError:
        raise TagError(
            f"{port}: the firmware was written and verified, but does not answer; it needs a 16 MHz board"
        ) from None
    link.close()
    reported = identity.front_end, identity.rc_levels, identity.load_ohm, identity.adc_full_scale_v
    rcs = tuple(level.rc for level in constants.levels)
    if reported != (constants.front_end, rcs, constants.load_ohm, constants.adc_full_scale_uv / 1e6):
        raise TagError(f"{port}: after flashing, the tag reports other constants: {identity}")
    return identity


def _run(tool: str, *arguments: str | Path, timeout_s: float | None = None) -> str:
    try:
        run = subprocess.run(
            [tool, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=timeout_s,
        )
    except subprocess.TimeoutExpired:
        raise BenchError(f"{tool} did not finish in {timeout_s:g} s") from None
    except OSError as error:
        raise BenchError(f"cannot run {tool}: {error.strerror}") from None
    if run.returncode:
        lines = list(dict.fromkeys(line for line in run.stderr.splitlines() if line.strip()))
        raise BenchError("\n".join([f"{tool} failed:", *lines[-8:]]))
    return run.stdout
