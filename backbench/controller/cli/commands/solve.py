"""`backbench solve`: plan one frame for a problem file, or for a config on measured channels."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backbench.controller.cli.options import ConfigChanges

if TYPE_CHECKING:
    from backbench.controller.config.keys import PlanSettings
    from backbench.solver import Plan, Problem
    from backbench.solver.options import Progress

_SECONDS_BETWEEN_LINES = 2.0
_GAP, _PAPER_START = 0.01, "full-power"
_CHANNELS_PANEL = "Measured channels"


class Order(StrEnum):
    given = "given"
    free = "free"


class Serve(StrEnum):
    all = "all"
    most = "most"


def _channel_option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=_CHANNELS_PANEL)


def register(app: typer.Typer) -> None:
    app.command()(solve)


def solve(
    problem_file: Annotated[
        Path, typer.Argument(metavar="PROBLEM", help="A problem, as JSON; with --channels, a config.")
    ],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            show_default="joint",
            help="joint, paper, no-recycling, equal-time, equal-power, max-throughput, or module:function. "
            "paper-equal-time, and so on, solves a benchmark by the paper's algorithm.",
        ),
    ] = None,
    order: Annotated[
        Order | None, typer.Option(help="Keep the file's order of tags, or choose one.", show_default="given")
    ] = None,
    serve: Annotated[
        Serve | None,
        typer.Option(help="With most, tags that cannot be served are left out.", show_default="all"),
    ] = None,
    certify: Annotated[bool, typer.Option("--certify", help="Also bound what any plan can reach.")] = False,
    gap: Annotated[float, typer.Option(metavar="SHARE", help="The gap at which --certify stops.")] = _GAP,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Stops --certify (by default at 20) and paper (by default never)."
        ),
    ] = None,
    paper_start: Annotated[
        str | None,
        typer.Option(
            metavar="START",
            show_default=_PAPER_START,
            help="For paper: full-power, least-power, best-of-5, joint, or a power in W.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the plan as JSON, and nothing else.")
    ] = False,
    channels: Annotated[
        Path | None, _channel_option("FILE", "Plan on these: a table, .npy, .mat, Touchstone, or a run.")
    ] = None,
    gain_db: Annotated[
        float | None, _channel_option("DB", "The gain that a value of 1, or 0 dB, stands for.")
    ] = None,
    magnitude_unit: Annotated[str | None, _channel_option("UNIT", "amplitude, power or db.")] = None,
    phase_unit: Annotated[str | None, _channel_option("UNIT", "deg or rad.")] = None,
    rows: Annotated[
        str | None, _channel_option("WHAT", "What a matrix's rows are: tags or antennas.")
    ] = None,
    tags: Annotated[
        str | None, _channel_option("A,B", "The tags to take; for Touchstone, their ports.")
    ] = None,
    part: Annotated[str | None, _channel_option("NAME", "The sheet, variable or round to read.")] = None,
    where: Annotated[str | None, _channel_option("COLUMN=VALUE", "Read only such rows.")] = None,
    columns: Annotated[
        str | None, _channel_option("ROLE=COLUMN", "What columns hold, as in tag=k,magnitude=3,phase=4.")
    ] = None,
    slice_: Annotated[
        str | None, _channel_option("0,:,:", "The matrix to take from a larger array.", "--slice")
    ] = None,
    missing: Annotated[
        str | None, _channel_option("HOW", "skip antennas that lack a value, or take it as zero.")
    ] = None,
    repeats: Annotated[
        str | None, _channel_option("WHICH", "Of repeated readings: first, last or mean.")
    ] = None,
    changes: ConfigChanges = None,
) -> None:
    """Plan slots, beams and reflection coefficients for one problem."""
    from backbench import solver

    reading = {"gain_db": gain_db, "magnitude_unit": magnitude_unit, "phase_unit": phase_unit, "rows": rows}
    reading |= {"tags": tags, "part": part, "where": where, "columns": columns, "slice": slice_}
    reading |= {"missing": missing, "repeats": repeats}
    problem, settings = _load(problem_file, channels, reading, changes or [])
    method = (settings.method if settings else "joint") if method is None else method
    if paper_start is None:
        paper_start = settings.paper_start if settings else _PAPER_START
    for note in _notes(method, certify, gap, time_limit, paper_start):
        print(f"note: {note}", file=sys.stderr)
    try:
        with _progress_display(certify) as progress:
            plan = solver.solve(
                problem,
                method,
                order=order.value if order else settings.order if settings else "given",
                serve=serve.value if serve else settings.serve if settings else "all",
                certify=certify,
                gap=gap,
                time_limit_s=time_limit,
                progress=progress,
                paper_start=_number_or_word(paper_start),
            )
    except solver.InfeasibleError as error:
        if as_json:
            print(json.dumps(error.to_dict(), indent=2))
        raise
    print(json.dumps(plan.to_dict(), indent=2) if as_json else _report(problem, plan, gap))


def _load(
    path: Path, channels: Path | None, reading: dict[str, Any], changes: list[str]
) -> tuple["Problem", "PlanSettings | None"]:
    """Return the problem and, if it comes from a config, that config's `plan` block."""
    from backbench.common.errors import InputError
    from backbench.controller.config.shipped import shipped_configs
    from backbench.solver import load_problem

    flags = {key: f"--{key.replace('_', '-')}" for key, value in reading.items() if value is not None}
    if channels is None:
        if flags or changes:
            raise InputError(f"{next(iter(flags.values()), '--set')} goes with a config and --channels FILE")
        if path.suffix in (".yaml", ".yml") or (not path.exists() and str(path) in shipped_configs()):
            raise InputError(f"{path}: a problem is a JSON file; to plan for a config, add --channels FILE")
        return load_problem(path), None

    from backbench.common.yaml_file import Document
    from backbench.controller.sweep.measured import measured_problem
    from backbench.drivers.measured_channels import ChannelOptions

    options = Document("solve", reading, {(key,): flag for key, flag in flags.items()}).validate(
        ChannelOptions
    )
    measured = measured_problem(path, channels, options, changes)
    print(measured.summary, *(f"assumed: {one}" for one in measured.assumed), sep="\n", file=sys.stderr)
    return measured.problem, measured.config.plan


def _notes(method: str, certify: bool, gap: float, time_limit_s: float | None, start: str) -> Iterator[str]:
    from backbench.solver.options import PAPER_METHODS

    if not certify and gap != _GAP:
        yield "--gap does nothing without --certify"
    elif gap >= 1:
        yield f"--gap {gap:g} is {gap:.0%}; for {gap:g}%, write {gap / 100:g}"
    if method not in PAPER_METHODS:
        if not certify and time_limit_s is not None:
            yield "--time-limit does nothing without --certify or --method paper"
        if start != _PAPER_START:
            yield "--paper-start does nothing without --method paper"


def _number_or_word(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


@contextmanager
def _progress_display(is_wanted: bool) -> Iterator[Callable[["Progress"], None]]:
    """Show one live line on a terminal, and otherwise a plain line now and then; both on standard error."""
    from rich.console import Console
    from rich.live import Live

    console, next_line_s = Console(stderr=True, highlight=False, soft_wrap=True), 0.0
    live = Live(console=console, transient=True, redirect_stdout=False)

    def show(state: "Progress") -> None:
        nonlocal next_line_s
        best = (
            f"best {state.best:.6g}, gap {state.upper_bound / state.best - 1:.2%}"
            if state.best
            else "no plan"
        )
        line = f"certifying: {state.elapsed_s:.1f} s, {state.regions} regions, "
        line += f"bound {state.upper_bound:.6g}, {best}"
        if live.is_started:
            live.update(line)
        elif state.elapsed_s >= next_line_s:
            console.print(line)
            next_line_s = state.elapsed_s + _SECONDS_BETWEEN_LINES

    if is_wanted and console.is_terminal:
        live.start()
    try:
        yield show
    finally:
        live.stop()


def _report(problem: "Problem", plan: "Plan", wanted_gap: float) -> str:
    from backbench.common.units import to_db
    from backbench.solver import evaluate

    score = evaluate(problem, plan.slots)
    rows = [["tag", "duration", "rc", "tx_power_w", "sinr_db", "rate", "harvested_j", "consumed_j"]]
    for slot in plan.slots:
        tag = slot.tag
        values = slot.duration, slot.rc, slot.tx_power_w, to_db(score.sinr[tag]), score.rate[tag]
        energies = score.harvested_j[tag], score.consumed_j[tag]
        name = problem.tag_label(tag).removeprefix("tag ")
        rows.append([name, *(f"{value:.4g}" for value in (*values, *energies))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    lines += ["", f"energy efficiency: {plan.energy_efficiency:.6g} bit/Hz/J ({plan.method})"]
    if plan.trace:
        lines.append(f"iterations: {len(plan.trace) - 1}, from {plan.trace[0]:.6g} bit/Hz/J at the start")
    if plan.timed_out:
        lines.append("the time limit ended the search: this is its best plan so far")
    if plan.upper_bound is not None and plan.gap is not None:
        lines.append(f"upper bound: {plan.upper_bound:.6g} bit/Hz/J, a gap of {plan.gap:.2%}")
        if plan.method == "joint" and plan.gap > wanted_gap:
            lines.append(f"the bound holds, but the search ended before the gap fell to {wanted_gap:.2%}")
    if plan.unserved:
        lines.append(f"not served: {', '.join(map(problem.tag_label, plan.unserved))}")
    return "\n".join(lines)
