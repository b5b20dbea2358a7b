import pytest
from pydantic import Field, model_validator

from backbench.common.errors import InputError
from backbench.common.schema import SettingError, Settings, suggest
from backbench.common.yaml_file import parse_yaml
from backbench.solver.harvester import Harvester


class Tag(Settings):
    name: str = "tag"
    gain_db: float = Field(default=0, le=30)
    harvester: Harvester | None = None


class Bench(Settings):
    tags: tuple[Tag, ...] = Field(default=(Tag(),), min_length=1)
    levels: tuple[float, ...] = ()
    rounds: int = 1

    @model_validator(mode="after")
    def _check(self):
        if self.rounds == 13:
            raise SettingError(("rounds",), "is unlucky")
        return self


def load(text):
    return parse_yaml(text, "f.yaml").validate(Bench)


def test_numbers_may_be_typed_with_a_decimal_comma_or_a_true_minus():
    assert load("levels:\n- 0,125\n- \u22123,5\n- 1,5e-3\n- '2'").levels == (0.125, -3.5, 0.0015, 2)


def test_names_stay_text():
    assert [tag.name for tag in load("tags:\n- name: 1,5\n- name: 7").tags] == ["1,5", "7"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rounds: 1,000", "f.yaml:1: rounds: 1,000 is ambiguous: write 1000"),
        ("rounds: true", "f.yaml:1: rounds: needs a number, got true"),
        ("rounds:", "f.yaml:1: rounds: should be a valid integer, got nothing"),
        ("levels: []\nrounds: 13", "f.yaml:2: rounds: is unlucky"),
        ("levels: [1, nan]", "f.yaml:1: levels.1: needs a plain number, or a share such as 40%, got 'nan'"),
        ("levels: 3", "f.yaml:1: levels: should be a list, got 3"),
        ("round: 2", "f.yaml:1: round: unknown key; did you mean rounds?"),
        ("gain_db: 2", "f.yaml:1: gain_db: unknown key; it belongs at tags.gain_db"),
        (
            "tags:\n- name: a\n  gain_db: 40",
            "f.yaml:3: tags.0.gain_db: should be less than or equal to 30, got 40",
        ),
        ("tags: [5]", "f.yaml:1: tags.0: needs a block of `key: value` lines"),
        ("- 1", "f.yaml: needs a block of `key: value` lines"),
        (
            "tags:\n- harvester:\n    model: table\n    input_dbm: [1, 2]",
            "f.yaml:2: tags.0.harvester.output_dbm: this key is required",
        ),
    ],
)
def test_one_fault_gives_one_line(text, message):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert str(refusal.value) == message


def test_a_key_of_another_model_is_not_said_to_belong_where_it_stands():
    text = "tags:\n- harvester: {model: table, input_dbm: [1, 2], output_dbm: [1, 2], efficiency: 1}"
    with pytest.raises(InputError, match=r"efficiency: unknown key; the choices are .*input_dbm"):
        load(text)


def test_suggestions():
    assert suggest("Power-dBm", ["power_w", "rounds"]) == "did you mean power_w?"
    assert suggest("zzz", ["b", "a"]) == "the choices are a, b"
