"""The options of `solve`, checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from backbench.common.errors import InputError
from backbench.common.schema import suggest
from backbench.solver import fields
from backbench.solver.policy import Policy, load_policy

METHODS = ("joint", "paper", "no-recycling", "equal-time", "equal-power", "max-throughput")
# Algorithm 1 solves each of these, under the restriction of the method that it maps to.
PAPER_METHODS = {"paper": "joint"} | {f"paper-{benchmark}": benchmark for benchmark in METHODS[2:]}
PAPER_STARTS = ("full-power", "least-power", "best-of-5", "joint")
CERTIFY_LIMIT_S = 20.0
SMALLEST_GAP = 1e-3


@dataclass(frozen=True)
class Progress:
    """The state of a certification. Efficiencies are in bit/Hz/J."""

    elapsed_s: float
    regions: int
    best: float  # 0 while no plan is known
    upper_bound: float


def _check_choice(name: str, value: object, choices: tuple[str, ...], other: str = "") -> None:
    if value not in choices:
        raise InputError(f"unknown {name} {str(value)[:60]}; {suggest(str(value), choices)}{other}")


def check_method(name: str) -> None:
    """Raise InputError unless `name` is a method or a policy that loads."""
    if isinstance(name, str) and ":" in name:
        load_policy(name)
    else:
        names = tuple(dict.fromkeys([*METHODS, *PAPER_METHODS]))
        _check_choice("method", name, names, " (a policy of your own is named module:function)")


@dataclass(frozen=True)
class Options:
    method: str
    order: str
    serve: str
    paper_start: str | float
    gap: float
    time_limit_s: float
    progress: Callable[[Progress], None] | None
    policy: Policy | None = None  # given as a function, which `method` then only names
    paper_deadline_s: float = math.inf  # on the clock of time.monotonic

    def __post_init__(self) -> None:
        if self.policy is None:
            check_method(self.method)
        _check_choice("order", self.order, ("given", "free"))
        _check_choice("serve", self.serve, ("all", "most"))
        if isinstance(self.paper_start, str):
            _check_choice("paper start", self.paper_start, PAPER_STARTS, " (a number is a power in watts)")
        elif not 0 < self.paper_start < fields.LARGEST:
            raise InputError(f"the paper start must be a power above 0 W, got {self.paper_start}")
        if not SMALLEST_GAP <= self.gap <= fields.LARGEST:
            raise InputError(f"the gap must be at least {SMALLEST_GAP} (0.01 is 1%), got {self.gap}")
        if not self.time_limit_s >= 0:
            raise InputError(f"the time limit must be 0 s or more, got {self.time_limit_s}")
