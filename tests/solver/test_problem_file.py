import json

import pytest

from backbench.common.errors import InputError
from backbench.solver import Problem, load_problem
from backbench.solver.problem_file import load_plan

CURVE = """format: backbench-curve/1
harvester: {efficiency: 0.4, sensitivity_w: 1e-6, saturation_w: 1e-3}
points: {input_dbm: [-20, 10], output_w: [4e-6, 1e-3]}
"""


@pytest.fixture
def with_curves(example, tmp_path):
    def write(harvesters):
        (tmp_path / "lab/curves").mkdir(parents=True)
        (tmp_path / "lab/curves/a.yaml").write_text(CURVE)
        data = {key: value for key, value in json.loads(example.read_text()).items() if key[:3] != "eh_"}
        (path := tmp_path / "lab/problem.json").write_text(json.dumps(data | {"harvesters": harvesters}))
        return path

    return write


@pytest.mark.parametrize("name", ["curves/a.yaml", "curves\\a.yaml"])
def test_a_curve_file_is_found_beside_the_problem_and_saved_within_it(with_curves, name):
    own = {"efficiency": 0.8, "sensitivity_w": 0, "saturation_w": 1}
    problem = load_problem(with_curves([{"curve_file": name}, own, {"curve_file": name}]))
    assert [curve.harvested_w(1e-4) for curve in problem.harvesters] == pytest.approx([4e-5, 8e-5, 4e-5])
    assert problem.harvesters[0].harvested_w(9e-6) == 0
    assert Problem.from_dict(problem.to_dict()) == problem


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ({"curve_file": "b.yaml"}, "b.yaml: cannot read it"),
        ({"curve_file": "problem.json"}, "needs backbench-curve/1"),
        ({"curve_file": 3}, "needs a file's name"),
        ({"curve_file": "curves\tag.yaml"}, "write a path with /"),
        ({"curve_file": "curves/a.yaml", "efficiency": 0.5}, "remove efficiency"),
    ],
)
def test_a_bad_curve_file_is_named(with_curves, curve, words):
    with pytest.raises(InputError, match=rf"problem.json:1: harvesters.curve_file: .*{words}"):
        load_problem(with_curves(curve))


@pytest.mark.parametrize(
    ("load", "text", "words"),
    [
        (load_problem, '{\n"h_forward": [' + "[[1,0]]," * 60_000, ":2: h_forward: .* 64 tags"),
        (load_problem, '{"min_rate": [' + "1," * 1_600_000, "min_rate: .* 1,500,000 values"),
        (load_plan, '{"slots": [' + "{}," * 64 + "{}]}", "slots: 65 are beyond the limit"),
        (load_problem, '{"noise_w": 1,\n}', "remove the comma"),
        (load_problem, "// mine\n{}", "JSON has no comments"),
        (load_problem, '{"curve_file": "C:\\Users"}', "write a path with /"),
    ],
    ids=range(6),
)
def test_oversized_and_mistyped_files_get_their_cause(tmp_path, load, text, words):
    (path := tmp_path / "file.json").write_text(text)
    with pytest.raises(InputError, match=words):
        load(path)
