"""SoapySDR's C interface, through ctypes: its own Python bindings have no wheel, so a venv lacks them."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
import sys
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from backbench.common.errors import SetupError

# From Constants.h and Errors.h.
TX, RX = 0, 1
END_BURST, HAS_TIME = 1 << 1, 1 << 2
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)

_ABI = "0.8"  # `setupStream` took other arguments before it.
_LOG_ERRORS = 3


class Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))


_CHANNEL = (c_void_p, c_int, c_size_t)
_STREAM = (c_void_p, c_void_p)
# Each function's result, and then its arguments.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "_errToStr": (c_char_p, c_int),
    "_free": (None, c_void_p),
    "_getLibVersion": (c_char_p,),
    "_getLoaderResult": (Kwargs, c_char_p),
    "_listModules": (POINTER(c_char_p), POINTER(c_size_t)),
    "_loadModules": (None,),
    "_setLogLevel": (None, c_int),
    "Strings_clear": (None, c_void_p, c_size_t),
    "Kwargs_clear": (None, POINTER(Kwargs)),
    "Kwargs_fromString": (Kwargs, c_char_p),
    "Device_lastStatus": (c_int,),
    "Device_lastError": (c_char_p,),
    "Device_makeStrArgs": (c_void_p, c_char_p),
    "Device_unmake": (c_int, c_void_p),
    "Device_getHardwareKey": (c_void_p, c_void_p),
    "Device_getHardwareInfo": (Kwargs, c_void_p),
    "Device_getHardwareTime": (c_longlong, c_void_p, c_char_p),
    "Device_getNumChannels": (c_size_t, c_void_p, c_int),
    "Device_getAntenna": (c_void_p, *_CHANNEL),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_hasGainMode": (c_bool, *_CHANNEL),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_getGainRange": (Range, *_CHANNEL),
    "Device_getGain": (c_double, *_CHANNEL),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, POINTER(Kwargs)),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getBandwidth": (c_double, *_CHANNEL),
    "Device_setBandwidth": (c_int, *_CHANNEL, c_double),
    "Device_setupStream": (c_void_p, c_void_p, c_int, c_char_p, c_void_p, c_size_t, POINTER(Kwargs)),
    "Device_closeStream": (c_int, *_STREAM),
    "Device_activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "Device_deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "Device_readStream": (c_int, *_STREAM, c_void_p, c_size_t, POINTER(c_int), POINTER(c_longlong), c_long),
    "Device_writeStream": (c_int, *_STREAM, c_void_p, c_size_t, POINTER(c_int), c_longlong, c_long),
    "Device_readStreamStatus": (
        *(c_int, *_STREAM),
        *(POINTER(c_size_t), POINTER(c_int), POINTER(c_longlong), c_long),
    ),
}


def _missing(what: str) -> SetupError:
    how = "as https://github.com/pothosware/SoapyUHD describes"
    if sys.platform.startswith("linux"):
        how = f"with `sudo apt install --no-install-recommends soapysdr-module-uhd uhd-host`, or {how}"
    return SetupError(
        f"a USRP needs SoapySDR {_ABI} and its UHD module, but {what}; install them {how}, "
        "then run `sudo uhd_images_downloader`"
    )


def _library_name() -> str:
    """A conda environment's own copy comes first, as its modules were built for that one."""
    files = (f"lib/libSoapySDR.so.{_ABI}", f"lib/libSoapySDR.{_ABI}.dylib", "Library/bin/SoapySDR.dll")
    prefixes = [Path(one) for one in (sys.prefix, os.environ.get("CONDA_PREFIX")) if one]
    own = [str(prefix / file) for prefix in prefixes for file in files if (prefix / file).exists()]
    return own[0] if own else ctypes.util.find_library("SoapySDR") or f"libSoapySDR.so.{_ABI}"


@cache
def load_soapy() -> ctypes.CDLL:
    name = _library_name()
    try:
        library = ctypes.CDLL(name)
    except OSError as error:
        raise _missing(f"the library does not load ({error})") from None
    library.SoapySDR_getABIVersion.restype = c_char_p
    if (found := text(library.SoapySDR_getABIVersion())).partition("-")[0] != _ABI:
        raise _missing(f"{name} is version {found}")
    for suffix, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"SoapySDR{suffix}")
        function.restype, function.argtypes = result, arguments
    # UHD prints each step of opening a radio, and a letter for each gap in a stream.
    os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
    os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        library.SoapySDR_setLogLevel(_LOG_ERRORS)
    return library


def load_driver(driver: str) -> ctypes.CDLL:
    """Return the library once it has this driver. Loading a module looks for no device."""
    library = load_soapy()
    library.SoapySDR_loadModules()
    results: dict[str, str] = {}
    for module in modules():
        for name, failure in take_kwargs(library.SoapySDR_getLoaderResult(os.fsencode(module))).items():
            if results.get(name) != "":  # A second copy of a module fails, and does no harm.
                results[name] = failure
    if driver not in results:
        found = ", ".join(sorted(results)) or "none"
        raise _missing(f"no module of {library._name} has the driver {driver} (found: {found})")
    if results[driver]:
        raise _missing(f"the module for {driver} does not load ({results[driver]})")
    return library


def modules() -> list[str]:
    """Return the files that SoapySDR would load."""
    library, count = load_soapy(), c_size_t()
    paths = library.SoapySDR_listModules(count)
    found = [os.fsdecode(path) for path in paths[: count.value]]
    library.SoapySDRStrings_clear(ctypes.byref(paths), count)
    return found


def version() -> str:
    return text(load_soapy().SoapySDR_getLibVersion())


def text(raw: bytes | None) -> str:
    return " ".join((raw or b"").decode(errors="replace").split())


def take_text(pointer: int) -> str:
    """Read a string that the caller must free."""
    found = text(ctypes.string_at(pointer))
    load_soapy().SoapySDR_free(pointer)
    return found


def take_kwargs(kwargs: Kwargs) -> dict[str, str]:
    found = {text(kwargs.keys[index]): text(kwargs.vals[index]) for index in range(kwargs.size)}
    load_soapy().SoapySDRKwargs_clear(kwargs)
    return found
