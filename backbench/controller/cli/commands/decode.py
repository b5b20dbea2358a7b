"""`backbench decode`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from backbench.controller.cli.options import in_unit_of

_HERTZ = in_unit_of("tone_hz")


def decode(
    file: Annotated[Path, typer.Argument(help="A SigMF recording, a .npy array or raw samples.")],
    tone0_hz: Annotated[
        float, typer.Option(parser=_HERTZ, metavar="F", help="The tone of a 0, from the centre frequency.")
    ],
    tone1_hz: Annotated[
        float, typer.Option(parser=_HERTZ, metavar="F", help="The tone of a 1. Either may be negative.")
    ],
    bit_rate: Annotated[
        float, typer.Option(parser=in_unit_of("rate_bps"), metavar="R", help="In bit/s. It may be 2.5% off.")
    ],
    sample_rate: Annotated[
        float | None, typer.Option(parser=_HERTZ, metavar="HZ", help="[default: from the SigMF metadata]")
    ] = None,
    channel: Annotated[
        int | None, typer.Option(metavar="N", help="Which channel of the recording. [default: 0]")
    ] = None,
    sample_format: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="TYPE", help="cf32, cf64, ci16, ci8 or cu8. [default: by the suffix, or cf32]"
        ),
    ] = None,
    search_hz: Annotated[
        float,
        typer.Option(
            parser=_HERTZ, metavar="F", help="How far both tones may lie from where they are given."
        ),
    ] = 100e3,
) -> None:
    """Run the loop's 2-FSK demodulator on a recording, and print its bits as 0 and 1."""
    from backbench.controller.results.iq import decode as decoder
    from backbench.controller.results.iq.offset import find_offset
    from backbench.controller.results.iq.quality import SinrMeter, verdict
    from backbench.controller.results.iq.recording import open_recording

    recording = open_recording(file, sample_format)
    sample_rate_hz = decoder.choose_sample_rate_hz(recording, sample_rate)
    signal = decoder.Signal(sample_rate_hz, (tone0_hz, tone1_hz), bit_rate, channel or 0)
    notes = list(recording.notes)
    if channel is None and recording.channel_count > 1:
        notes.append(f"decoding channel 0 of its {recording.channel_count}; --channel chooses another")
    found = find_offset(recording, signal, abs(search_hz))
    if found.offset_hz:
        notes.append(f"both tones lie {found.offset_hz:+.0f} Hz from where they were given")
    if found.rival_hz is not None:
        advice = "if that is the sideband that you mean, these bits are inverted"
        notes.append(f"a pair as clear lies at {found.rival_hz:+.0f} Hz; {advice}")
    for note in notes:
        print(f"note: {file}: {note}", file=sys.stderr)
    meter = SinrMeter()
    for bits in decoder.decode(recording, signal.shifted(found.offset_hz), meter):
        print((bits + ord("0")).tobytes().decode(), end="", flush=True)
    print(flush=True)
    print(*verdict(meter), sep="\n", file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(decode)
