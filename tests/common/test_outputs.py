from pathlib import Path

import pytest

from backbench.common.errors import InputError
from backbench.common.outputs import check_replaceable, marked_kind, table_kind

TABLE = table_kind("a table of ours", ("round", "tag", "rate", "added_later"))
CURVE = marked_kind("a curve", r"^format: ours")


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        (TABLE, b""),
        (TABLE, b"round,tag,rate,added_later\r\n0,1,2,3\r\n"),
        (TABLE, b"round,tag,rate\n"),
        (CURVE, "# mine\nformat: ours".encode("utf-16")),
        (CURVE, "format: ours".encode("utf-8-sig")),
    ],
)
def test_an_earlier_output_may_be_replaced(tmp_path, kind, content):
    (tmp_path / "out").write_bytes(content)
    for path in (tmp_path / "out", tmp_path / "new" / "out", Path("/dev/null")):
        assert check_replaceable(path, kind) is None


@pytest.mark.parametrize(
    "content", [b"round,tag,rate,my_remark\n", b"round,tag\n", b"\n\nnotes", b"\xff\0\1"]
)
@pytest.mark.parametrize("kind", [TABLE, CURVE])
def test_any_other_file_needs_force(tmp_path, kind, content):
    (tmp_path / "lab").write_bytes(content)
    (tmp_path / "link").symlink_to("lab")
    for name in ("lab", "link"):
        with pytest.raises(InputError, match=f"is not {kind.name}.*--force"):
            check_replaceable(tmp_path / name, kind)
        check_replaceable(tmp_path / name, kind, force=True)
