"""Loads libiio and pyadi-iio when they are first needed, and says how to install what is missing."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from backbench.common.errors import SetupError

# The bindings load their C library on import, and each mismatch raises something else.
_LOAD_ERRORS = (ImportError, OSError, AttributeError, TypeError)
_RELEASES = "https://github.com/analogdevicesinc/{}/releases"
_BINDINGS = 'pip install "pyadi-iio==0.0.21" "pylibiio>=0.25,<1"'


def _install_line(project: str, debian_package: str, fedora_package: str) -> str:
    if sys.platform.startswith("linux"):
        return f"`sudo apt install {debian_package}` (Fedora: `sudo dnf install {fedora_package}`)"
    kind = "Windows installer" if sys.platform.startswith("win") else "macOS package"
    return f"the {kind} of a 0.x release from {_RELEASES.format(project)}"


def _libiio_error(cause: str) -> SetupError:
    return SetupError(
        f"the hardware backend needs libiio 0.x, {cause}; install it with "
        f"{_install_line('libiio', 'libiio0', 'libiio')}, and its bindings with `{_BINDINGS}`"
    )


def _load(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except _LOAD_ERRORS as error:
        raise _libiio_error(f"and `import {name}` failed ({error})") from None


def load_iio() -> Any:
    iio = _load("iio")
    if iio.version[0] >= 1:
        found = f"{iio.version[0]}.{iio.version[1]}"
        raise _libiio_error(f"not {found}, on which pyadi-iio cuts frames short and cannot stop them")
    return iio


def load_adi(board: str) -> Any:
    """Return pyadi-iio, once everything that this board needs is there."""
    load_iio()
    adi = _load("adi")
    if board == "fmcomms5" and adi.fmcomms5.libad9361 is None:
        raise SetupError(
            "an FMComms5 needs libad9361 to align its two chips; install it with "
            f"{_install_line('libad9361-iio', 'libad9361-0', 'libad9361')}, "
            "and its bindings with `pip install pylibad9361`"
        )
    return adi
