from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from backbench.controller.bench.hardware.tags import TagPorts
from backbench.firmware_interface.link import TagError
from backbench.firmware_interface.serial_port import open_tag
from tests.controller.bench.hardware.support import wait_until


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench("pluto-2x2")


@pytest.fixture
def plug_in(monkeypatch):
    """Say which USB adapters this computer has: plug_in((device, serial number, socket), ...)."""

    def set_adapters(*adapters):
        listed = [
            SimpleNamespace(device=device, serial_number=serial, location=socket, vid=1, pid=2)
            for device, serial, socket in adapters
        ]
        monkeypatch.setattr("serial.tools.list_ports.comports", lambda: listed)

    return set_adapters


def changed(tags, key, values):
    return [
        tag.model_copy(update={"port": None, key: value}) for tag, value in zip(tags, values, strict=True)
    ]


def ids_found(ports, tags):
    with closing(ports.connect(tags)) as fleet:
        return [link.hello().tag_id for link in fleet.links]


def test_swapped_cables_do_no_harm(bench):
    tags = changed(bench.config.tags, "port", bench.emulator.ports[::-1])
    with closing(TagPorts().connect(tags)) as fleet:
        assert [link.hello().tag_id for link in fleet.links] == [1, 2, 3]
        assert fleet.links[0].name == f"tag 1 on {bench.emulator.ports[0]}"


def test_tags_are_found_by_usb_serial_number(bench, plug_in):
    plug_in(*((port, f"A{index}", None) for index, port in enumerate(bench.emulator.ports)))
    assert ids_found(TagPorts(), changed(bench.config.tags, "usb_serial", ["a0", "A1", "A2"])) == [1, 2, 3]
    plug_in(*zip(bench.emulator.ports, ["A0", "same", "same"], [None] * 3, strict=True))
    with pytest.raises(TagError, match=r"tag 2: .* share the USB serial .*\ntag 3: no USB adapter .*'A0' on"):
        TagPorts().connect(changed(bench.config.tags, "usb_serial", ["A0", "same", "B"]))


@pytest.mark.parametrize("serial", ["A0", None])
def test_a_tag_that_returns_under_another_name_is_found_again(bench, plug_in, serial):
    link, ports = Path(bench.emulator.ports[0]), TagPorts()
    first_name = str(link.readlink())
    tags = changed(bench.config.tags[:1], "port", [first_name])
    plug_in((first_name, serial, "1-4"))
    assert ids_found(ports, tags) == [1]
    bench.emulator.inject("tag-unplug,tag=1,seconds=0")
    wait_until(link.exists)
    assert str(link.readlink()) != first_name
    plug_in((str(link.readlink()), serial, "1-4"), (bench.emulator.ports[1], None, "1-5"))
    assert ids_found(ports, tags) == [1]


def test_all_failures_are_reported_together_and_no_port_stays_open(emulated_bench, tmp_path):
    bench = emulated_bench("fmcomms5-4x4")
    ports = bench.emulator.ports
    for port, tag_id in ((ports[1], 1), (ports[2], 9)):
        with closing(open_tag(port)[0]) as link:
            link.set_id(tag_id)
    descriptors = psutil.Process().num_fds()
    with closing(open_tag(ports[3])[0]), pytest.raises(TagError) as failure:
        TagPorts().connect(changed(bench.config.tags, "port", [*ports[:4], str(tmp_path / "gone")]))
    busy, missing, twin, stranger = str(failure.value).splitlines()
    assert busy.startswith("tag 4") and "busy" in busy
    assert missing.startswith("tag 5") and "no such port" in missing
    assert f"has the id 1, like the one on {ports[0]}" in twin
    assert "is tag 9, which was not asked for" in stranger and "not found: 2, 3, 4, 5" in stranger
    assert psutil.Process().num_fds() <= descriptors


@pytest.mark.parametrize("kind", ["serial-corrupt", "serial-drop", "serial-duplicate"])
def test_a_noisy_line_costs_repeats_and_nothing_else(bench, kind):
    with closing(TagPorts().connect(bench.config.tags)) as fleet:
        bench.emulator.inject(f"{kind},tag=1,rate=0.004")
        while fleet.links[0].retries < 2:
            assert fleet.links[0].hello() == fleet.identities[0]
