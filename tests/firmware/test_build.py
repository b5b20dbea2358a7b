import subprocess
from contextlib import closing

import numpy as np
import pytest

from backbench.firmware_interface.messages import Mode
from backbench.firmware_interface.serial_port import open_tag
from tests.firmware import toolchain
from tests.firmware.emulated_tag import REFLECT_PIN, EmulatedTag
from tests.firmware.schedules import MS, activate, random_schedule, run_frames, schedule_of, send_frames
from tests.firmware_interface.pty_port import PATIENT_S, pty_port

FLASH_BYTES, RAM_BYTES = 32768, 2048


@pytest.fixture
def tag(chip):
    return chip


def test_it_fits_in_three_quarters_of_flash_and_ram_with_its_stack(hex_path, tag, link):
    schedule = activate(link, random_schedule(np.random.default_rng(0), 9 * MS, bit_ticks=800))
    send_frames(tag, 20, 30 * MS)
    for tag_id in range(1, 5):
        link.read_meters(activate(link, schedule))
        link.set_id(tag_id)
    sizes = subprocess.check_output(["avr-size", hex_path.with_suffix(".elf")], text=True)
    text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
    assert text + data <= 0.75 * FLASH_BYTES
    assert 0 < tag.stack_bytes <= 0.75 * RAM_BYTES - data - bss


def test_front_end_constants_replace_an_earlier_build(emulator, tmp_path):
    toolchain.build_hex(tmp_path)
    constants = ["RC_LEVELS=0.1234, 0.5", "SELECT_CODES=15 6", "LOAD_OHM=4.7e3", "ADC_REFERENCE=internal"]
    with (
        closing(EmulatedTag(emulator, toolchain.build_hex(tmp_path, *constants))) as tag,
        pty_port(tag.exchange) as port,
    ):
        link, identity = open_tag(port, reply_timeout_s=PATIENT_S)
        with closing(link):
            slots = (MS, 2 * MS, Mode.HOLD_NEGATIVE, 0), (2 * MS, 3 * MS, Mode.HOLD_NEGATIVE, 1)
            schedule = activate(link, schedule_of(*slots))
            tag.drive_harvester([0], [0.8])
            run_frames(tag, 1, 4 * MS)
            meters = link.read_meters(schedule)
        assert list(tag.pin_changes()[1]) == [0, 0xF0 | REFLECT_PIN, 0x60 | REFLECT_PIN, 0]
    assert (identity.rc_levels, identity.load_ohm, identity.adc_full_scale_v) == ((0.1234, 0.5), 4700, 1.1)
    assert identity.harvested_w(meters[0]) == pytest.approx(0.8**2 / 4700, rel=0.02)


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("RC_LEVELS=", "1 to 16 levels"),
        ("RC_LEVELS=" + " ".join(f"0.{n}" for n in range(10, 27)), "1 to 16 levels"),
        ("RC_LEVELS=0.3 0.2", "must rise"),
        ("RC_LEVELS=0.30001 0.30002", "must rise"),
        ("RC_LEVELS=5 15", "from 0.0001 to 1"),
        ("RC_LEVELS=0,05 0,15", "decimal point"),
        ("SELECT_CODES=1 2", "each of the 4 RC levels"),
        ("SELECT_CODES=1 2 3 16", "from 0 to 15"),
        ("SELECT_CODES=1 2 3 3", "different"),
        ("LOAD_OHM=10k", "such as 10000"),
        ("LOAD_OHM=0", "such as 10000"),
        ("ADC_FULL_SCALE_V=2,5", "such as 2.5"),
        ("ADC_FULL_SCALE_V=2500", "give volts"),
        ("FRONT_END=spdt", "taps, on-off or three-state"),
        ("SWITCH_LOSS_DB=0.8", "measured RC levels"),
        ("ADC_REFERENCE=aref", "external, supply or internal"),
    ],
)
def test_a_wrong_constant_is_named_and_builds_nothing(tmp_path, setting, reason):
    result = toolchain.make(tmp_path, setting)
    assert result.returncode == 2
    assert f"error: {setting.partition('=')[0]}=" in result.stderr
    assert reason in result.stderr
    assert not list(tmp_path.rglob("*.hex"))
