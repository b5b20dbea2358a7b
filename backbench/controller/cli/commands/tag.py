"""`backbench tag`: flash one tag board, look at it, or give it its id."""

from __future__ import annotations

import json
from contextlib import closing
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backbench.common.errors import BenchError, InputError

if TYPE_CHECKING:
    from backbench.firmware_interface.messages import Identity

Port = Annotated[str, typer.Argument(help="Serial device, such as /dev/ttyUSB0 or COM3, or a pyserial URL.")]


def show(
    port: Port, as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False
) -> None:
    """Print a tag's id, firmware version and board constants."""
    from backbench.firmware_interface.messages import UNSET_TAG_ID
    from backbench.firmware_interface.serial_port import open_tag

    link, identity = open_tag(port)
    link.close()
    if as_json:
        tag_id = None if identity.tag_id == UNSET_TAG_ID else identity.tag_id
        levels = [asdict(level) for level in identity.levels]
        print(json.dumps(asdict(identity) | {"tag_id": tag_id, "levels": levels}))
    else:
        _print_identity(port, identity)


def _print_identity(port: str, identity: Identity) -> None:
    from backbench.firmware_interface.messages import UNSET_TAG_ID

    has_id = identity.tag_id != UNSET_TAG_ID
    rows = {
        "id": identity.tag_id if has_id else f"not set; run `backbench tag set-id {port} ID`",
        "firmware": ".".join(map(str, identity.firmware_version)),
        "clock": f"{identity.clock_hz / 1e6:g} MHz",
        "most slots": identity.max_slots,
        "front end": identity.front_end,
        "RC levels": ", ".join(f"{rc:g}" for rc in identity.rc_levels),
        "pulses": ", ".join(f"{100 * share:.3g}%" for share in identity.pulse_shares),
        "ADC": f"{identity.adc_bits} bits, {identity.adc_full_scale_v:g} V full scale",
        "load": f"{identity.load_ohm:g} ohm, so readings clip at {identity.adc_full_scale_w * 1e6:.4g} uW",
    }
    for label, value in rows.items():
        if value != "":
            print(f"{label:<12}{value}")


def _constant(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def flash(
    port: Annotated[str, typer.Argument(help="The Arduino's serial device, such as /dev/ttyUSB0 or COM3.")],
    front_end: Annotated[str, typer.Option(metavar="NAME", help="taps, on-off or three-state.")] = "taps",
    rc_levels: Annotated[
        str | None, _constant("RC,RC,...", "Rising RCs. Taps: those you measured. Others: those you want.")
    ] = None,
    switch_loss_db: Annotated[
        str | None, _constant("DB", "One pass through an on-off or three-state switch. Default: 0.")
    ] = None,
    select_codes: Annotated[
        str | None, _constant("N,N,...", "What each level puts on the select pins. Default: 0,1,2,...")
    ] = None,
    load_ohm: Annotated[str | None, _constant("OHM", "The harvester's whole load. Default: 10000.")] = None,
    adc_reference: Annotated[
        str | None, _constant("NAME", "external (the AREF pin, and the default), supply or internal.")
    ] = None,
    adc_full_scale_v: Annotated[
        str | None, _constant("V", "The harvester's voltage at 1024 counts. Default: 2.5, 5 or 1.1.")
    ] = None,
    upload_baud: Annotated[
        int, typer.Option(min=1200, max=2_000_000, metavar="N", help="57600 for a Nano's old bootloader.")
    ] = 115_200,
) -> None:
    """Build the firmware with these constants, write it to an Arduino, and check its handshake."""
    from backbench.firmware_interface.board_constants import read_constants
    from backbench.firmware_interface.flashing import flash_tag

    given = {
        "FRONT_END": front_end,
        "RC_LEVELS": rc_levels,
        "SWITCH_LOSS_DB": switch_loss_db,
        "SELECT_CODES": select_codes,
        "LOAD_OHM": load_ohm,
        "ADC_REFERENCE": adc_reference,
        "ADC_FULL_SCALE_V": adc_full_scale_v,
    }
    texts = {name: text for name, text in given.items() if text is not None}
    constants = read_constants(texts, label=lambda name: "--" + name.lower().replace("_", "-"))
    print(f"Flashing {port}: {constants}", flush=True)
    identity = flash_tag(port, constants, upload_baud)
    print("Done. The tag reports:")
    _print_identity(port, identity)


def set_id(
    port: Port,
    tag_id: Annotated[int, typer.Argument(metavar="ID", help="From 1 to 254, unique on the bench.")],
) -> None:
    """Store a tag's id in the board. It survives power cycles."""
    from backbench.firmware_interface.messages import MAX_TAG_ID, UNSET_TAG_ID
    from backbench.firmware_interface.serial_port import open_tag

    if not 1 <= tag_id <= MAX_TAG_ID:
        raise InputError(f"ID must be from 1 to {MAX_TAG_ID}, not {tag_id}")
    link, before = open_tag(port)
    with closing(link):
        link.set_id(tag_id)
        stored_id = link.hello().tag_id
    if stored_id != tag_id:
        raise BenchError(f"{port}: the tag reads back id {stored_id}, not {tag_id}; its EEPROM may be worn")
    print(f"{port}: id {tag_id} (was {'not set' if before.tag_id == UNSET_TAG_ID else before.tag_id})")


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Flash one tag board, look at it, or give it its id.", no_args_is_help=True)
    group.command("flash")(flash)
    group.command("show")(show)
    group.command("set-id")(set_id)
    app.add_typer(group, name="tag")
