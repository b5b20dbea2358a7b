"""Checks a bench part by part. A part that fails does not keep the others from being checked."""

from __future__ import annotations

from collections.abc import Iterator

from backbench.controller.config import Config
from backbench.controller.doctor.budget import check_budget
from backbench.controller.doctor.devices import (
    check_libraries,
    check_radio,
    check_tags,
    list_adapters,
)
from backbench.controller.doctor.finding import Finding
from backbench.controller.doctor.on_air import check_on_air

__all__ = ["Finding", "examine"]


def examine(config: Config | None, *, rf: bool) -> Iterator[Finding]:
    """Without a config only this computer is checked. Frames are sent only with `rf`."""
    libraries = list(
        check_libraries(config.radio.board, config.radio.uri) if config else check_libraries(None)
    )
    yield from libraries
    if config is None:
        yield from list_adapters()
        return
    can_drive_radio = not any(finding.is_failure for finding in libraries)
    is_connected = can_drive_radio
    for check in (check_radio, check_tags) if can_drive_radio else (check_tags,):
        # No finding is handed over while a device is open: the caller may take its time.
        findings = list(check(config))
        is_connected &= not any(finding.is_failure for finding in findings)
        yield from findings
    yield from check_budget(config)
    if rf and is_connected:
        yield from check_on_air(config)
    elif rf:
        yield Finding("note", "on air", "not tried, because the radio or a tag failed above")
