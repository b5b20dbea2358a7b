"""The templates' environment. The report and the live page share it, and with it their numbers and style."""

from __future__ import annotations

import re
from typing import Any

import jinja2
import yaml
from markupsafe import Markup, escape

from backbench import __version__
from backbench.common.units import to_dbm
from backbench.controller.results.report import numbers


def _with_commands(text: str) -> Markup:
    return Markup(re.sub(r"`(backbench[a-z -]*)`", r"<code>\1</code>", str(escape(text))))


def _as_yaml(data: Any) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)


def environment(*packages: str) -> jinja2.Environment:
    """Find templates in these packages, then among the report's. All text is escaped."""
    found = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (numbers.counted, numbers.digits, numbers.fixed, numbers.percent, numbers.quantity):
        found.filters[function.__name__] = function
    found.filters |= {"with_commands": _with_commands, "yaml": _as_yaml, "dbm": to_dbm}
    found.globals["version"] = __version__
    return found
