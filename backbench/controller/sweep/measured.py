"""The problem that a config's bench would face on measured channels."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

from backbench.controller.config import Config, Overrides
from backbench.controller.config.channels.found import Request, listed
from backbench.controller.config.channels.reading import read_channels
from backbench.controller.config.loading import apply_settings, read_document, resolve
from backbench.controller.sweep.model import model_problem
from backbench.controller.sweep.records import Setup
from backbench.drivers.measured_channels import ChannelOptions
from backbench.solver import Problem


@dataclass(frozen=True)
class MeasuredProblem:
    problem: Problem
    config: Config
    summary: str
    assumed: list[str]


def measured_problem(
    source: str | Path,
    channels_file: str | Path,
    options: ChannelOptions | None = None,
    settings: Overrides = (),
) -> MeasuredProblem:
    """The file sets the numbers of antennas and tags, and the config at `source` gives the rest."""
    document = read_document(source)
    apply_settings(document, settings)
    if isinstance(document.data.get("sim"), dict):
        for key in ("channels_file", "channels", "events"):
            document.data["sim"].pop(key, None)
    config = resolve(document)
    request = Request(
        Path(channels_file), options or ChannelOptions(), config.radio.frequency_hz, len(config.tags)
    )
    channels = read_channels(request)

    if (spare := len(channels.tags) - len(config.tags)) > 0:
        ids, listing = [tag.id for tag in config.tags], document.data["tags"]
        added = [{"id": one} for one in islice((one for one in count(1) if one not in ids), spare)]
        document.data["tags"] = [*listing, *added] if isinstance(listing, list) else len(channels.tags)
        request.notes.append(f"the file has {spare} more tags than the config, which take its tag_defaults")
        config = resolve(document)
    antennas = {"tx_antennas": channels.tx_antennas, "rx_antennas": channels.rx_antennas}
    # No board has this many chains, so the checks of a bench that could be run must stay out.
    config = config.model_copy(
        update={
            "radio": config.radio.model_copy(update=antennas | {"board": "virtual", "calibration": None}),
            "tags": config.tags[: len(channels.tags)],
            "sim": config.sim.model_copy(update={"channels": channels}),
        }
    )
    problem = model_problem(Setup.model_construct(backend="model", config=config))
    tags, are = ("tag", "is") if len(channels.tags) == 1 else ("tags", "are")
    summary = (
        f"{channels_file}: {len(channels.tags)} {tags}, {channels.tx_antennas} transmit and "
        f"{channels.rx_antennas} receive antennas"
    )
    assumed = [
        f"its {tags} {listed(channels.tags)} {are} the config's {listed([tag.id for tag in config.tags])}",
        *dict.fromkeys([*channels.assumed, *request.notes]),
        "the noise is that of the config's radio and sim blocks",
        f"the plan holds with forward channels {config.plan.first_margin_db:g} dB weaker (plan.margin_db)",
    ]
    if problem.min_sinr is None:
        assumed.append("a slot counts at any SINR; with --set plan.objective=delivered, it must decode")
    return MeasuredProblem(problem, config, summary, assumed)
