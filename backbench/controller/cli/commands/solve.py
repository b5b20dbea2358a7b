"""`backbench solve`: plan one frame for a problem file."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from backbench.solver import Plan, Problem
    from backbench.solver.options import Progress

_SECONDS_BETWEEN_LINES = 2.0
_GAP, _PAPER_START = 0.01, "full-power"


class Order(StrEnum):
    given = "given"
    free = "free"


class Serve(StrEnum):
    all = "all"
    most = "most"


def register(app: typer.Typer) -> None:
    app.command()(solve)


def solve(
    problem_file: Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem, as JSON.")],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="joint, paper, no-recycling, equal-time, equal-power, max-throughput, or module:function. "
            "paper-equal-time, and so on, solves a benchmark by the paper's algorithm.",
        ),
    ] = "joint",
    order: Annotated[Order, typer.Option(help="Keep the file's order of tags, or choose one.")] = Order.given,
    serve: Annotated[
        Serve, typer.Option(help="With most, tags that cannot be served are left out.")
    ] = Serve.all,
    certify: Annotated[bool, typer.Option("--certify", help="Also bound what any plan can reach.")] = False,
    gap: Annotated[float, typer.Option(metavar="SHARE", help="The gap at which --certify stops.")] = _GAP,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Stops --certify (by default at 20) and paper (by default never)."
        ),
    ] = None,
    paper_start: Annotated[
        str,
        typer.Option(
            metavar="START", help="For paper: full-power, least-power, best-of-5, joint, or a power in W."
        ),
    ] = _PAPER_START,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the plan as JSON, and nothing else.")
    ] = False,
) -> None:
    """Plan slots, beams and reflection coefficients for one problem."""
    from backbench import solver

    problem = solver.load_problem(problem_file)
    for note in _notes(method, certify, gap, time_limit, paper_start):
        print(f"note: {note}", file=sys.stderr)
    try:
        with _progress_display(certify) as progress:
            plan = solver.solve(
                problem,
                method,
                order=order.value,
                serve=serve.value,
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
