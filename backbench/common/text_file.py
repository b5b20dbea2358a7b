"""Text files as people save them, and writes that never leave half a file."""

from __future__ import annotations

import codecs
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from backbench.common.errors import InputError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def locate(folder: Path, name: str) -> Path:
    """Return the file that a path typed on any system means, starting at `folder`."""
    # Unlike Path's, this expanduser leaves an unknown user as it is.
    typed, portable = (folder / os.path.expanduser(path) for path in (name, name.replace("\\", "/")))  # noqa: PTH111
    return typed if os.path.lexists(typed) else portable


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's content, refusing one that is larger than `max_bytes`."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"{path}: cannot read it: {getattr(error, 'strerror', 'no file has such a name')}"
        ) from None
    if len(content) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 2**20:g} MiB")
    return content


def read_text(path: Path, max_bytes: int) -> str:
    """Return a file's text with plain newlines, whatever its encoding and line ends."""
    content = read_bytes(path, max_bytes)
    try:
        text = _decode(content)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file in any usual encoding; save it as UTF-8")
    # Programs that write CRLF through a Windows text stream end their lines with CR CR LF.
    return (
        text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def as_unicode(name: str) -> str:
    """Return a file name or an argument as text that can be stored, even if its bytes were not UTF-8."""
    return "".join(_legacy_letter(letter) if "\ud800" <= letter <= "\udfff" else letter for letter in name)


def _legacy_letter(surrogate: str) -> str:
    return bytes([ord(surrogate) & 0xFF | 0x80]).decode("cp1252", errors="replace")


def _decode(content: bytes) -> str:
    if content.isascii() and b"\0" not in content:  # The guesses below take three more copies.
        return content.decode()
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    for zeros, encoding in ((content[1::2], "utf-16-le"), (content[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return content.decode(encoding)
    # UTF-8 with a stray byte is still UTF-8: legacy text hardly ever forms valid sequences.
    text = content.decode("utf-8", errors="replace")
    if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", errors="ignore")):
        return text
    # Digits and keys are ASCII in every legacy code page, so only labels can come out wrong.
    return content.decode("cp1252", errors="replace")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a whole file, so that a failure leaves the old one as it was."""
    with open_atomically(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """Give a file to write piece by piece. It takes the old one's place only if the block succeeds."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give a file name")
        if path.exists() and not path.is_file():
            with path.open("wb") as file:  # A pipe or a device must not be replaced.
                yield file
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                target.open("ab").close()  # Fails for a write-protected file, which a rename would ignore.
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
