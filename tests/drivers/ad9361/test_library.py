from types import SimpleNamespace

import pytest

from backbench.common.errors import InputError, SetupError
from backbench.drivers.ad9361.connection import check_uri
from backbench.drivers.ad9361.library import load_adi


def importing(monkeypatch, **modules):
    def import_module(name):
        if isinstance(modules[name], Exception):
            raise modules[name]
        return modules[name]

    monkeypatch.setattr(
        "backbench.drivers.ad9361.library.importlib", SimpleNamespace(import_module=import_module)
    )


@pytest.mark.parametrize(
    ("platform", "error", "advice"),
    [
        ("linux", AttributeError("undefined symbol: iio_get_backends_count"), "sudo apt install libiio0"),
        ("linux", ModuleNotFoundError("iio"), "pylibiio>=0.25,<1"),
        ("darwin", FileNotFoundError(2, "Could not find libiio C library"), "macOS package"),
        ("win32", TypeError("argument of type 'NoneType' is not iterable"), "Windows installer"),
    ],
)
def test_a_missing_library_gives_the_install_line_of_the_system(monkeypatch, platform, error, advice):
    importing(monkeypatch, iio=error)
    monkeypatch.setattr("backbench.drivers.ad9361.library.sys", SimpleNamespace(platform=platform))
    with pytest.raises(SetupError, match=advice):
        load_adi("pluto")


def test_libiio_1_is_refused(monkeypatch):
    importing(monkeypatch, iio=SimpleNamespace(version=(1, 0, "")))
    with pytest.raises(SetupError, match=r"needs libiio 0\.x, not 1\.0"):
        load_adi("pluto")


def test_only_an_fmcomms5_needs_libad9361(monkeypatch):
    adi = SimpleNamespace(fmcomms5=SimpleNamespace(libad9361=None))
    importing(monkeypatch, iio=SimpleNamespace(version=(0, 25, "")), adi=adi)
    assert load_adi("ad9361") is adi
    with pytest.raises(SetupError, match="pip install pylibad9361"):
        load_adi("fmcomms5")


@pytest.mark.parametrize(
    "uri", [None, "", "ip:", "ip: ", "ip::30431", "usb:", "xml:a.xml", "host", "ip:HOST", "ip:é"]
)
def test_a_uri_that_names_no_one_radio_is_refused(uri):
    with pytest.raises(InputError, match=r"radio\.uri"):
        check_uri(uri)


@pytest.mark.parametrize(
    "uri", ["ip:127.0.0.1:5000", "ip:my-radio.invalid", "ip:[::1]:5000", "usb:1.5.5", "local:"]
)
def test_a_full_uri_passes(uri):
    assert check_uri(uri) == uri
