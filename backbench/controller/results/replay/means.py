"""Running means, so that a replay's memory does not grow with the run."""

from __future__ import annotations


class Means:
    def __init__(self) -> None:
        self.count = 0
        self._totals: dict[str, tuple[float, int]] = {}

    def add(self, **values: float | None) -> None:
        """A value that was not measured counts towards no mean."""
        self.count += 1
        for name, value in values.items():
            total, count = self._totals.get(name, (0.0, 0))
            self._totals[name] = (total + (value or 0), count + (value is not None))

    def to_dict(self) -> dict[str, float | None]:
        return {name: total / count if count else None for name, (total, count) in self._totals.items()}


def shown(value: float | None, scale: float = 1.0) -> str:
    if value is None:
        return "-"
    return format(value * scale, ".0f" if abs(value * scale) >= 1000 else ".4g")
