"""The books: every joule and second on air, and the silence that `limits.duty_cycle` asks in return."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Spent:
    joules: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: Spent) -> Spent:
        return Spent(self.joules + other.joules, self.seconds + other.seconds)


class Books:
    """They outlive a connection, so what a fault broke off is still counted."""

    def __init__(self) -> None:
        self.total = Spent()
        self.rested_s: float | None = None  # on the bench's clock
        self._longest_rest_s = 0.0
        self._open = Spent()

    def add(self, start_s: float, duration_s: float, radiated_j: float, duty_cycle: float | None) -> None:
        spent = Spent(radiated_j, duration_s)
        self.total, self._open = self.total + spent, self._open + spent
        if duty_cycle is not None:
            self.owe(start_s, self.rest_left_s(start_s) + duration_s / duty_cycle)

    def owe(self, from_s: float, rest_s: float) -> None:
        """Send nothing new until that long after that time."""
        self.rested_s, self._longest_rest_s = from_s + rest_s, rest_s

    def rest_left_s(self, now_s: float) -> float:
        """A clock that was set back cannot make the rest longer than it was."""
        return 0.0 if self.rested_s is None else min(max(self.rested_s - now_s, 0.0), self._longest_rest_s)

    def take(self) -> Spent:
        """Return what was spent since the last call."""
        spent, self._open = self._open, Spent()
        return spent

    def give_back(self, spent: Spent) -> None:
        """Return what was taken for a round that was never stored."""
        self._open += spent
