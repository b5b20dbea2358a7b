"""`backbench decode`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def decode(
    file: Annotated[Path, typer.Argument(help="A SigMF recording, or raw complex64 samples.")],
    tone0_hz: Annotated[float, typer.Option(metavar="F", help="The tone of a 0, from the centre frequency.")],
    tone1_hz: Annotated[float, typer.Option(metavar="F", help="The tone of a 1. Either may be negative.")],
    bit_rate: Annotated[float, typer.Option(metavar="R", help="In bit/s. It may be 2.5% off.")],
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="[default: from the SigMF metadata]")
    ] = None,
    channel: Annotated[
        int | None, typer.Option(metavar="N", help="Which channel of the recording. [default: 0]")
    ] = None,
) -> None:
    """Run the loop's 2-FSK demodulator on a recording, and print its bits as 0 and 1."""
    from backbench.controller.results.iq import decode as decoder
    from backbench.controller.results.iq.recording import open_recording

    recording = open_recording(file)
    sample_rate_hz = decoder.choose_sample_rate_hz(recording, sample_rate)
    signal = decoder.Signal(sample_rate_hz, (tone0_hz, tone1_hz), bit_rate, channel or 0)
    notes = list(recording.notes)
    if channel is None and recording.channel_count > 1:
        notes.append(f"decoding channel 0 of its {recording.channel_count}; --channel chooses another")
    for note in notes:
        print(f"note: {file}: {note}", file=sys.stderr)
    for bits in decoder.decode(recording, signal):
        print((bits + ord("0")).tobytes().decode(), end="", flush=True)
    print(flush=True)


def register(app: typer.Typer) -> None:
    app.command()(decode)
