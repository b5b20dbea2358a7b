"""One line of the doctor's report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """The text of a failure or a note says what to do."""

    level: Literal["ok", "note", "FAIL"]
    part: str
    text: str

    @property
    def is_failure(self) -> bool:
        return self.level == "FAIL"

    def __str__(self) -> str:
        """Devices name themselves, and a control character in a name would act on the terminal."""
        text = "".join(letter if letter.isprintable() else "?" for letter in self.text)
        return f"{self.level:<6}{self.part:<13}{text}"


def failures(part: str, error: Exception) -> list[Finding]:
    return [Finding("FAIL", part, line) for line in str(error).splitlines()]
