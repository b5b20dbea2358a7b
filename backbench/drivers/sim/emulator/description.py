"""What a board tells libiio about itself: devices, channels and attributes, with their values at boot."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, tostring

from backbench.drivers.radio import BOARD_CHAINS, Board

# libiio validates a description against the grammar that comes with it.
_CHILDREN = {
    "context": "(context-attribute | device)*",
    "device": "(channel | attribute | debug-attribute | buffer-attribute)*",
    "channel": "(scan-element?, attribute*)",
}
_FIELDS = {
    "context": "name description",
    "context-attribute": "name value",
    "device": "id name",
    "channel": "id type name",
    "scan-element": "index format scale",
    "attribute": "name filename value",
    "debug-attribute": "name value",
    "buffer-attribute": "name value",
}
_BOOT_RATE = "30720000"
_TONE_NAMES = ("I_F1", "I_F2", "Q_F1", "Q_F2")


def to_xml(context: Element) -> bytes:
    grammar = "".join(
        f"<!ELEMENT {tag} {_CHILDREN.get(tag, 'EMPTY')}>"
        f"<!ATTLIST {tag} {' '.join(f'{field} CDATA #IMPLIED' for field in fields.split())}>"
        for tag, fields in _FIELDS.items()
    )
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>'.encode() + tostring(
        context
    )


def describe(board: Board) -> Element:
    """A board as another program left it: oscillators on, 10 dB of attenuation, and a test tone on air."""
    chains = BOARD_CHAINS[board]
    context = Element("context", name="network")
    SubElement(context, "context-attribute", name="hw_model", value=f"emulated {board}")
    if board.startswith("pluto"):
        SubElement(context, "context-attribute", name="hw_serial", value="")
    for suffix in ("", "-B")[: max(chains // 2, 1)]:
        _add_transceiver(_device(context, f"ad9361-phy{suffix}"), board, min(chains, 2))
        dac = _device(context, f"cf-ad9361-dds-core{suffix or '-lpc'}")
        adc = _device(context, f"cf-ad9361{suffix or ('-A' if board == 'fmcomms5' else '-lpc')}")
        _add_tones(dac, min(chains, 2))
        if not suffix:  # Chip A's cores stream for both chips.
            _add_streams(dac, "output", "le:S16/16>>0", board)
            _add_streams(adc, "input", "le:S12/16>>0", board)
    return context


def _device(context: Element, name: str) -> Element:
    device = SubElement(context, "device", id=f"iio:device{len(context.findall('device'))}", name=name)
    SubElement(device, "debug-attribute", name="direct_reg_access", value="0x0")
    return device


def _add_attributes(channel: Element, *, shared: bool, **values: str) -> None:
    """Attributes with one file name are one value, as in sysfs."""
    owner = channel.attrib["id"].rstrip("0123456789") if shared else channel.attrib["id"]
    for name, value in values.items():
        filename = f"{channel.attrib['type'].removesuffix('put')}_{owner}_{name}"
        SubElement(channel, "attribute", name=name, filename=filename, value=value)


def _add_transceiver(chip: Element, board: Board, chains: int) -> None:
    tuning = "[325000000 1 3800000000]" if board == "pluto" else "[70000000 1 6000000000]"
    for index, name in enumerate(("RX_LO", "TX_LO")):
        oscillator = SubElement(chip, "channel", id=f"altvoltage{index}", name=name, type="output")
        _add_attributes(
            oscillator, shared=False, frequency="2400000000", frequency_available=tuning, powerdown="0"
        )
        _add_attributes(oscillator, shared=False, external="0")
    for index in range(chains):
        _add_chain(chip, index, top_rate=_BOOT_RATE if board in ("fmcomms5", "pluto-2x2") else "61440000")
    filters = SubElement(chip, "channel", id="out", type="input")
    _add_attributes(filters, shared=False, voltage_filter_fir_en="0")
    own = {
        "calib_mode": "auto",
        "ensm_mode": "fdd",
        "ensm_mode_available": "sleep wait alert fdd",
        "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
        "multichip_sync": "ERROR",
        "tx_path_rates": "",
    }
    for name, value in own.items():
        SubElement(chip, "attribute", name=name, value=value)
    for name in ("loopback", "bist_prbs", "bist_tone"):
        SubElement(chip, "debug-attribute", name=name, value="0")


def _add_chain(chip: Element, index: int, top_rate: str) -> None:
    rx, tx = (SubElement(chip, "channel", id=f"voltage{index}", type=kind) for kind in ("input", "output"))
    for channel, gain, gains, port, widest in (
        (rx, "71.000000 dB", "[-3 1 71]", "A_BALANCED", 56_000_000),
        (tx, "-10.000000 dB", "[-89.750000 0.250000 0.000000]", "A", 40_000_000),
    ):
        _add_attributes(
            channel, shared=False, hardwaregain=gain, hardwaregain_available=gains, rf_port_select=port
        )
        _add_attributes(
            channel,
            shared=True,
            filter_fir_en="0",
            rf_bandwidth="18000000",
            rf_bandwidth_available=f"[200000 1 {widest}]",
            sampling_frequency=_BOOT_RATE,
            sampling_frequency_available=f"[2083333 1 {top_rate}]",
        )
    _add_attributes(rx, shared=False, gain_control_mode="slow_attack")
    _add_attributes(
        rx,
        shared=True,
        gain_control_mode_available="manual fast_attack slow_attack hybrid",
        quadrature_tracking_en="1",
        rf_dc_offset_tracking_en="1",
        bb_dc_offset_tracking_en="1",
    )


def _add_tones(dac: Element, chains: int) -> None:
    for index in range(4 * chains):
        name = f"TX{index // 4 + 1}_{_TONE_NAMES[index % 4]}"
        tone = SubElement(dac, "channel", id=f"altvoltage{index}", name=name, type="output")
        scale = "0.250000" if name.endswith("F1") else "0.000000"
        phase = "90000" if "_I_" in name else "0"
        _add_attributes(tone, shared=False, frequency="100000", phase=phase, raw="1", scale=scale)


def _add_streams(device: Element, kind: str, sample_format: str, board: Board) -> None:
    for index in range(2 * BOARD_CHAINS[board]):
        channel = SubElement(device, "channel", id=f"voltage{index}", type=kind)
        SubElement(channel, "scan-element", index=str(index), format=sample_format)
        _add_attributes(channel, shared=True, sampling_frequency=_BOOT_RATE)
        _add_attributes(channel, shared=False, calibscale="1.000000", calibphase="0.000000")
        if board.startswith("pluto"):
            _add_attributes(channel, shared=True, sampling_frequency_available="")
    SubElement(
        device, "buffer-attribute", name="length_align_bytes", value="16" if board == "fmcomms5" else "8"
    )
