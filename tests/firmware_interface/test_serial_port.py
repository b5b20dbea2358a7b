import errno
import os
import socket
import threading
from contextlib import closing

import pytest
import serial

from backbench.common.errors import InputError
from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.firmware_interface.link import TagError, TagSilentError
from backbench.firmware_interface.serial_port import open_tag
from tests.firmware.schedules import IDENTITY
from tests.firmware_interface.pty_port import PATIENT_S, pty_port


def open_patiently(port):
    return open_tag(port, "tag A", reply_timeout_s=PATIENT_S)


def test_a_port_is_held_until_it_is_closed():
    with pty_port(TagFirmware(IDENTITY).receive) as port:
        link, identity = open_patiently(port)
        with closing(link), pytest.raises(TagError, match="tag A: the port is busy; close"):
            open_patiently(port)
        open_patiently(port)[0].close()
    assert identity == IDENTITY


def test_the_handshake_outlasts_a_bootloader():
    tag, bootloader = TagFirmware(IDENTITY), [b"\x14\x10", b"", b"\xf0"] * 4

    with pty_port(lambda request: bootloader.pop() if bootloader else tag.receive(request)) as port:
        link, identity = open_tag(port, reply_timeout_s=0.01, boot_timeout_s=PATIENT_S)
        link.close()
    assert (identity, link.retries, bootloader) == (IDENTITY, 0, [])


def test_a_silent_port_is_explained_and_released():
    with pty_port(lambda _: b"") as port:
        for _ in range(2):
            with pytest.raises(TagSilentError, match=f"{port}: .*no tag answered in 0.03 s.*firmware"):
                open_tag(port, reply_timeout_s=0.01, boot_timeout_s=0.03)


def test_unplugging_is_a_tag_error():
    with pty_port(TagFirmware(IDENTITY).receive) as port:
        link, _ = open_patiently(port)
    with closing(link), pytest.raises(TagError, match="tag A: the serial line failed"):
        link.state()


@pytest.mark.parametrize("step", ["tcsetattr", "tcflush"])
def test_a_tag_that_is_unplugged_while_its_port_opens_is_a_tag_error(monkeypatch, step):
    termios = pytest.importorskip("termios")

    def fail(*_):
        raise termios.error(errno.EIO, "Input/output error")

    with pty_port(TagFirmware(IDENTITY).receive) as port:
        with monkeypatch.context() as patch, pytest.raises(TagError, match="tag A: the port failed"):
            patch.setattr(termios, step, fail)
            open_patiently(port)
        open_patiently(port)[0].close()


def test_a_url_reaches_a_tag():
    def serve():
        tag, (connection, _) = TagFirmware(IDENTITY), server.accept()
        with connection:
            while data := connection.recv(100):
                connection.sendall(tag.receive(data))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        link, identity = open_patiently(f"socket://127.0.0.1:{server.getsockname()[1]}")
        link.close()
    assert identity == IDENTITY


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX device paths")
def test_paths_that_are_no_port(tmp_path):
    (tmp_path / "notes").write_text("kept")
    for name, advice in [
        ("ttyUSB9", "no such port; plug"),
        ("notes", "not a serial port"),
        ("", "directory"),
    ]:
        with pytest.raises(TagError, match=f"tag A: .*{advice}"):
            open_patiently(str(tmp_path / name))
    assert (tmp_path / "notes").read_text() == "kept"


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "no permission.*dialout"),
        (
            serial.SerialException("could not open port 'COM3': PermissionError(13, 'Access is denied.')"),
            "busy",
        ),
        (
            serial.SerialException("could not open port 'COM3': FileNotFoundError(2, 'Not found')"),
            "no such port",
        ),
    ],
)
def test_errors_that_this_machine_cannot_make(monkeypatch, error, advice):
    def refuse(_):
        raise error

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(TagError, match=advice):
        open_patiently("COM3")


@pytest.mark.parametrize("port", ["", " ", "sokcet://127.0.0.1:1", "loop://?logging=loud"])
def test_what_names_no_port_is_bad_input(port):
    with pytest.raises(InputError, match="tag A: "):
        open_patiently(port)
