import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from backbench.common.errors import InputError
from backbench.common.yaml_file import dump_yaml, parse_yaml


def parse(text):
    return parse_yaml(text, "f.yaml").data


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("915E6", 915e6),
        ("-.5", -0.5),
        ("010", 10),
        ("0x1F", 31),
        ("off", "off"),
        ("12:30", "12:30"),
        ("2024-03-01", "2024-03-01"),
        ("True", True),
        ("~", None),
        ("", None),
        ("'1'", "1"),
    ],
)
def test_scalars(text, value):
    found = parse(f"key: {text}")["key"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    "text", ["a:\n\tb: 1", "a:\n\u00a0\u00a0b:\u00a01", "---\na: {b: 1}\n---\n", "a:\n  b: 1\n...\n"]
)
def test_typed_and_pasted_forms(text):
    assert parse(text) == {"a": {"b": 1}}


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later():
    data = parse("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}")
    assert data["c"] == {"x": 3, "y": 1, "z": 2}


def test_a_merged_key_is_blamed_on_the_line_that_sets_it():
    document = parse_yaml("a: &a\n  x: 1\nb:\n  y: 2\n  <<: *a\n", "f.yaml")
    assert document.describe(("b", "x"), "wrong") == "f.yaml:2: b.x: wrong"
    assert document.describe(("b", "absent"), "needed") == "f.yaml:3: b.absent: needed"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "f.yaml:3: a: already set on line 1"),
        ("a: 1\n---\na: 2", "f.yaml:3: a second document"),
        ("a: [1,\nb: 2", "f.yaml:2: .* from line 1"),
        ("a: 1\nb: \x07", "f.yaml:2: .* control character"),
        ("[a]: 1", "plain word"),
        ("a: *nowhere", "undefined alias"),
        ("<<: 1", "needs a block"),
        ('a: "C:\\Users\\me"', "f.yaml:1"),
        ('a: "C:\\UFFFFFFFF"', "f.yaml:1"),
        ("a: &a [*a]", "limit"),
        ("a: &a {<<: *a}", "limit"),
        pytest.param("[" * 5000, "nested deeper", id="deep brackets"),
        pytest.param("- " * 5000, "nested deeper", id="deep lists"),
        pytest.param(
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)),
            "expands beyond",
            id="aliases that multiply",
        ),
    ],
)
def test_faults_are_input_errors(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


scalars = st.none() | st.booleans() | st.integers(-(10**30), 10**30) | st.text() | st.floats(-1e300, 1e300)


@given(
    st.recursive(
        scalars,
        lambda inner: st.lists(inner) | st.dictionaries(st.text("ab1:", min_size=1), inner),
        max_leaves=8,
    )
)
@example(["1e3", "null", "", "0x10", "a\u00a0b", "a\tb", "a\x85b", "a\u2028b", 1e-5, 1e22])
@example({"<<": 1, "1": "a\u00a0b"})
def test_what_is_dumped_reads_back(value):
    assert parse(dump_yaml({"key": value})) == {"key": value}


PADDINGS = pytest.mark.parametrize("padding", ["", "\n# é" * 10_000], ids=["small", "large"])


@PADDINGS
@pytest.mark.parametrize(
    "value",
    [
        *("[-3,5, -4,5]", "[0,5, 1]", "[1, 1,25]", "[0,05]", "[1,5 dB]", "[0,5; 1,25]", "[1,5,\n 2,5]"),
        *("[1,5e-3, 2,5e-3]", "[[1,5, 2], [3, 4]]", "{from: 0,5, to: 2}"),
    ],
)
def test_decimal_commas_within_brackets_are_refused(value, padding):
    with pytest.raises(InputError, match=r"f:2: a\S*: \S+ has a decimal comma"):
        parse_yaml(f"# é\na: {value}{padding}", "f")


@pytest.mark.parametrize(
    "value",
    ["[1,5]", "[1,2,4,8]", "[1,2,4, 8]", "[0.5,1, 2]", "[[1,5], [2,5]]", '["0,5", "1,5"]', "[0,1e-3]"],
)
def test_plain_lists_stay_lists(value):
    assert parse_yaml(value, "f").data == json.loads(value)


@PADDINGS
def test_a_tab_among_spaces_and_a_backslash_are_named(padding):
    with pytest.raises(InputError, match=r"^f:3: a tab indents this line"):
        parse_yaml(f"a:\n    b: 1\n\tc: 2{padding}", "f")
    with pytest.raises(InputError, match=r"^f:1: in double quotes a backslash"):
        parse_yaml(f'a: "C:\\Users"{padding}', "f")


@PADDINGS
def test_the_fence_of_a_pasted_block_is_named(padding):
    with pytest.raises(InputError, match=r"^f:1: remove the lines of backticks"):
        parse_yaml(f"```yaml\na: 1{padding}\n```", "f")


def test_a_tab_is_refused_where_its_width_decides_a_keys_level():
    assert parse_yaml("a:\n  b: 1\n\tc: 2", "f").data == {"a": {"b": 1, "c": 2}}
    with pytest.raises(InputError, match=r"^f:4: a tab indents this line"):
        parse_yaml("a:\n  b:\n    c: 1\n\td: 2", "f")


def test_a_long_word_of_digits_stays_text_and_many_keys_are_refused():
    assert parse_yaml("1" * 500_000 + "x", "f").data.endswith("1x")
    with pytest.raises(InputError, match="limit of 40000 keys"):
        parse_yaml("k:\n" * 40_001, "f")


def test_a_long_list_is_refused_before_its_end_is_read():
    with pytest.raises(InputError, match="limit of 100000 values"):
        parse_yaml("- 1\n" * 100_001 + "]", "f")


@given(st.lists(st.sampled_from([*"[]{},:-#&*!|'\"\\\n\t 15a", ": ", "\n- ", "<<", "name", "\ud800"])))
def test_any_text_gives_data_or_our_own_error(pieces):
    try:
        name = parse_yaml("".join(pieces), "f").name
    except InputError as error:
        name = str(error).partition(":")[0]
    assert name == "f"
