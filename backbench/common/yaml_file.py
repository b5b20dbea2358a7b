"""YAML that people type: bounded in size, strict on duplicates, and aware of each key's line."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from backbench.common.errors import InputError
from backbench.common.schema import KeyPath, explain, format_key
from backbench.common.text_file import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 100_000
_MAX_KEYS = 40_000
_MAX_FAULTS_SHOWN = 10
_INTEGER = re.compile(r"[-+]?\d{1,40}|0x[0-9a-fA-F]{1,32}")
_FLOAT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
# Python's parser words its errors better, and libyaml's is ten times as fast.
_LARGE_TEXT = 2**15
_FAST_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAB_INDENT = re.compile(r"^ *\t[ \t]*[^\s#]", re.MULTILINE)
_SPACE_INDENT = re.compile(r"^ +\t*[^\s#]", re.MULTILINE)
_DECIMALS = "write decimals with a point, and put a space after each comma between values"
BACKSLASH_REMEDY = "in double quotes a backslash starts an escape; write a path with / or in single quotes"
_Model = TypeVar("_Model", bound=BaseModel)


@dataclass
class Document:
    """Plain data, and where each key came from, for error messages."""

    name: str
    data: Any = None
    places: dict[KeyPath, str] = field(default_factory=dict)
    # Each scalar as it was typed, for keys whose text may look like a number: a serial number of 0001.
    spellings: dict[KeyPath, str] = field(default_factory=dict)
    # What may have put keys at the wrong level, to be named beside any fault.
    suspicion: str | None = None

    def describe(self, key: KeyPath, message: str) -> str:
        """Return `file:line: key: message`, at the nearest key that the file holds."""
        known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in self.places)
        place = self.places.get(next(known, ()), self.name)
        return f"{place}: {format_key(key)}: {message}" if key else f"{place}: {message}"

    def error(self, key: KeyPath, message: str) -> InputError:
        return InputError(self.describe(key, message))

    def validate(self, model: type[_Model]) -> _Model:
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            lines = list(dict.fromkeys(self.describe(*fault) for fault in explain(model, error)))
            raise InputError("\n".join(filter(None, [self.suspicion, *lines[:_MAX_FAULTS_SHOWN]]))) from None


def read_yaml(path: Path) -> Document:
    return parse_yaml(read_text(path, MAX_BYTES), str(path))


def parse_yaml(text: str, name: str) -> Document:
    """Read scalars much as YAML 1.2 does: `1e-3` is a number, `off` is a word and `010` is ten."""
    document = Document(name)
    if (tab := _TAB_INDENT.search(text)) and _SPACE_INDENT.search(text):
        line = text.count("\n", 0, tab.start()) + 1
        document.suspicion = (
            f"{name}:{line}: a tab indents this line and spaces indent others; use spaces only"
        )
    typed = text.replace("\u00a0", " ")
    text = typed.replace("\t", "  ")
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise InputError(f"{name}:{line}: the line holds a control character")
    try:
        root = _BoundedComposer(text).only_document()
        document.data = None if root is None else _Builder(document, text).build(root, ())
    except yaml.MarkedYAMLError as error:
        mark, start = error.problem_mark, error.context_mark
        context = f" ({error.context} from line {start.line + 1})" if start and error.context else ""
        is_escape = "double-quoted" in (error.context or "") or "quoted scalar" in (error.context or "")
        if is_escape and re.search("escape|hex", error.problem or ""):
            error.problem, context = BACKSLASH_REMEDY, ""
        if mark and text[mark.index : mark.index + 3] == "```":
            error.problem, context = "remove the lines of backticks", ""
        fault = f"{name}:{mark.line + 1 if mark else 1}: {error.problem}{context}"
        raise InputError("\n".join(filter(None, [document.suspicion, fault]))) from None
    if document.suspicion and any(_reads_otherwise(typed.expandtabs(width), document) for width in (4, 8)):
        raise InputError(document.suspicion)
    return document


def _reads_otherwise(text: str, document: Document) -> bool:
    """Whether keys stand at other levels in an editor that shows tabs wider."""
    try:
        return parse_yaml(text, document.name).places.keys() != document.places.keys()
    except InputError:
        return False


def dump_yaml(data: Any) -> str:
    """Return YAML that `parse_yaml` reads back as the same data."""
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
    # A bare no-break space would be read as a space. It stands only within double quotes here.
    return text.replace("\u00a0", "\\_")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        is_plain = _plain_scalar(data) == data and data.isprintable() and data != "<<"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if is_plain else '"')

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_flat = not any(isinstance(item, dict | list | tuple) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(tuple, _Dumper.represent_list)


def _fault(mark: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _plain_scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text, 16 if text.startswith("0x") else 10)
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


class _BoundedComposer(yaml.composer.Composer, yaml.resolver.BaseResolver):
    """Stops at the first value beyond a limit, before the rest of the text is parsed."""

    def __init__(self, text: str) -> None:
        yaml.composer.Composer.__init__(self)
        yaml.resolver.BaseResolver.__init__(self)
        parser: Any = _FAST_PARSER(text) if len(text) > _LARGE_TEXT else _Parser(text)
        self.check_event, self.peek_event = parser.check_event, parser.peek_event
        self.get_event = parser.get_event
        self._depth = self._nodes = self._keys = 0

    def only_document(self) -> yaml.Node | None:
        root = None
        while self.check_node():
            node = self.get_node()
            if node is None or node.value == "":
                continue
            if root is not None:
                raise _fault(node.start_mark, "a second document starts here; a file holds one")
            root = node
        return root

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        is_key = parent is not None and index is None
        self._nodes += not is_key
        self._keys += is_key
        if self._keys > _MAX_KEYS:
            raise _fault(self.peek_event().start_mark, f"the file is beyond the limit of {_MAX_KEYS} keys")
        if self._depth > MAX_DEPTH:
            raise _fault(self.peek_event().start_mark, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self._nodes > MAX_VALUES:
            raise _fault(self.peek_event().start_mark, f"the file is beyond the limit of {MAX_VALUES} values")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node


class _Parser(yaml.BaseLoader):
    def scan_flow_scalar(self, style: Any) -> Any:
        try:
            return super().scan_flow_scalar(style)
        except (ValueError, OverflowError):
            raise _fault(self.get_mark(), BACKSLASH_REMEDY) from None

    def fetch_flow_collection_start(self, token_class: Any) -> None:
        # The scanner reads far ahead of the composer, in time that grows with the square of the depth.
        if self.flow_level >= MAX_DEPTH:
            raise _fault(self.get_mark(), f"nested deeper than the limit of {MAX_DEPTH} levels")
        super().fetch_flow_collection_start(token_class)


def _is_split_number(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether a comma with a digit tight on each side parts two plain values."""
    return (
        all(isinstance(node, yaml.ScalarNode) and not node.style for node in (left, right))
        and right.start_mark.index == left.end_mark.index + 1
        and bool(re.search(r"(^|[ ;])[-+\u2212\u2013]?\d{1,40}$", left.value[-50:]))
        and right.value[:1].isdecimal()
    )


def _split_number(left: yaml.Node, right: yaml.Node) -> str:
    whole = f"{re.split('[ ;]', left.value)[-1]},{re.split('[ ;]', right.value)[0]}"
    return f"{whole[:60]} has a decimal comma, which within brackets parts two values; {_DECIMALS}"


def _refuse_decimal_commas(node: yaml.SequenceNode, key: KeyPath) -> None:
    """`[1,5, 2,5]` shows them by its spacing, `[0,05]` and `[1,5 dB]` by a value. `[1,5]` is two values."""
    pairs = list(pairwise(node.value)) if node.flow_style else []
    split = [_is_split_number(*pair) for pair in pairs]
    if not any(split):
        return
    is_spaced = any(right.start_mark.index > left.end_mark.index + 1 for left, right in pairs)
    has_points = any("." in item.value for item in node.value if isinstance(item, yaml.ScalarNode))
    for index, (left, right) in enumerate(pairs):
        if not split[index]:
            continue
        # No number has two decimal commas, so 1,2,3 is a list however the rest is spaced.
        stands_alone = sum(split[max(index - 1, 0) : index + 2]) == 1
        has_odd_half = re.match(r"0\d|\d+ ?[^\d.eE]", right.value) and left.value.lstrip("+-").isdecimal()
        if (is_spaced and stands_alone) or (has_odd_half and not has_points):
            where = f"{format_key(key)}: " * bool(key)
            raise _fault(left.start_mark, where + _split_number(left, right))


class _Builder:
    """Turns nodes into plain data. Aliases are expanded, so it counts what it builds."""

    def __init__(self, document: Document, text: str) -> None:
        self._document, self._text = document, text
        self._values = 0

    def build(self, node: yaml.Node, key: KeyPath) -> Any:
        self._values += 1
        if self._values > MAX_VALUES or len(key) > MAX_DEPTH:
            limits = f"{MAX_VALUES} values and {MAX_DEPTH} levels"
            raise _fault(node.start_mark, f"the file expands beyond the limit of {limits}")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        if isinstance(node, yaml.SequenceNode):
            _refuse_decimal_commas(node, key)
            return [self._child(item, item, (*key, index)) for index, item in enumerate(node.value)]
        self._document.spellings[key] = node.value
        self._refuse_cut_name(node, key)
        return node.value if getattr(node, "style", None) else _plain_scalar(node.value)

    def _refuse_cut_name(self, node: Any, key: KeyPath) -> None:
        """YAML takes the end of `name: Tag #1` for a comment."""
        if key and str(key[-1]).rpartition(".")[2] == "name" and not node.style:
            end = node.end_mark.index
            if cut := re.match(r" #(\d[^\n]*|[A-Z]\d*(?=\n|$))", self._text[end : end + 60]):
                whole = f"{node.value}{cut[0]}".strip()
                advice = f"# starts a comment; write '{whole}' in quotes, or put a space after the #"
                raise _fault(node.start_mark, f"{format_key(key)}: {advice}")

    def _child(self, label: yaml.Node, node: yaml.Node, key: KeyPath) -> Any:
        self._document.places[key] = f"{self._document.name}:{label.start_mark.line + 1}"
        return self.build(node, key)

    def _mapping(self, node: yaml.MappingNode, key: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for (owner, value), (label, after) in pairwise(node.value):
            if after.value == "" and _is_split_number(value, label):
                where = format_key((*key, str(owner.value)))
                raise _fault(label.start_mark, f"{where}: {_split_number(value, label)}")
        for label, value in node.value:
            if not isinstance(label, yaml.ScalarNode):
                raise _fault(label.start_mark, "a key must be a plain word")
            name = label.value.strip()
            if name in lines:
                where = format_key((*key, name))
                raise _fault(
                    label.start_mark, f"{where}: already set on line {lines[name]}; keep one of them"
                )
            lines[name] = label.start_mark.line + 1
            if name == "<<" and not label.style:
                merged = self._merged(value, key)
            else:
                own[name] = self._child(label, value, (*key, name))
        return merged | own

    def _merged(self, node: yaml.Node, key: KeyPath) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        places, depth = self._document.places, len(key) + 1
        for source in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(source, yaml.MappingNode):
                raise _fault(source.start_mark, "<< needs a block of keys")
            self._document.places = {}
            merged = self.build(source, (*key, "<<")) | merged
            # A merged key is blamed on the line that sets it, unless something nearer overrides it.
            for place, line in self._document.places.items():
                places.setdefault((*key, *place[depth:]), line)
        self._document.places = places
        return merged
