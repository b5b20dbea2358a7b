"""Channels from NumPy, MATLAB and a network analyser."""

import pickle
import struct
import zipfile
import zlib

import numpy as np
import pytest
import skrf
from scipy.io import savemat

from backbench.common.errors import InputError

GAINS = (np.arange(24) / 200).view(complex).reshape(3, 4)


@pytest.mark.parametrize(
    "array", [GAINS, GAINS.T, GAINS[None].astype(">c8"), np.stack([GAINS.real, GAINS.imag], axis=-1)]
)
def test_npy_finds_its_axes_by_the_number_of_tags(read, tmp_path, array):
    np.save(tmp_path / "h.npy", array)
    assert read(tmp_path / "h.npy") == pytest.approx(GAINS)
    assert "--rows" in read.notes


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"H": GAINS, "fc": 915e6, "room": "lab"}, {}),
        ({"amp": abs(GAINS.T), "phase_deg": np.angle(GAINS.T, deg=True)}, {}),
        ({"H_re": GAINS.real, "H_im": GAINS.imag}, {}),
        ({"H1": 2 * GAINS, "H2": GAINS, "raw": np.zeros(2**20 + 1, np.int8)}, {"part": "H2"}),
        ({"H": np.stack([0 * GAINS, GAINS]), "freq_MHz": [868, 915]}, {}),
        ({"H": np.stack([0 * GAINS, GAINS], axis=-1)}, {"slice": ":,:,1"}),
        ({"H_dl": GAINS, "H_ul": GAINS.T}, {}),
        ({"H": np.stack([abs(GAINS), np.angle(GAINS)])}, {"columns": "magnitude=1,phase=2"}),
        ({"a": abs(GAINS), "b": np.angle(GAINS), "c": GAINS.real}, {"columns": "phase=b,magnitude=a"}),
        ({"H": np.insert(GAINS, 1, [1, np.nan, 1], axis=1)}, {"missing": "skip"}),
        ({"h_forward": GAINS.conj(), "h_backward": GAINS[:, :2], "leakage": GAINS[:2] / 9}, {}),
    ],
)
def test_named_arrays(read, tmp_path, suffix, variables, options):
    path = tmp_path / f"h{suffix}"
    savemat(path, variables, do_compression=True) if suffix == ".mat" else np.savez(path, **variables)
    assert read(path, **options) == pytest.approx(GAINS)
    assert read(path, key="backward", **options) == pytest.approx(variables.get("h_backward", GAINS))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"H": GAINS[:, :3]}, "--rows tags or --rows antennas"),
        ({"A": GAINS, "B": GAINS}, "holds A, B; add --part A"),
        ({"H": abs(GAINS)}, "needs a complex matrix.*it has H"),
        ({"H": np.stack([GAINS, GAINS])}, "2 x 3 x 4; take one matrix.*--slice 0,:,:"),
        ({"H": GAINS * np.nan}, "tag 1 has no value for antenna 1.*--missing"),
        ({"H": GAINS[0, :3]}, "--rows tags or --rows antennas"),
        ({"H": GAINS, "fc": 2.4e9}, "measured at 2400 MHz"),
        ({"H": np.zeros((1100, 1000), np.complex64)}, "must have 1 to 1,048,576 values"),
    ],
)
def test_arrays_that_give_no_channels(read, tmp_path, variables, message):
    savemat(tmp_path / "h.mat", variables, do_compression=True)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "h.mat")


def test_structs_and_cells_are_opened(read, tmp_path):
    savemat(tmp_path / "h.mat", {"run": {"H": GAINS, "room": "lab", "f": 0.915}}, do_compression=True)
    assert read(tmp_path / "h.mat") == pytest.approx(GAINS)
    cells = np.empty(2, object)
    cells[:] = [2 * GAINS, GAINS]
    savemat(tmp_path / "h.mat", {"H": cells})
    with pytest.raises(InputError, match=r"holds H\{1\}, H\{2\}; add --part"):
        read(tmp_path / "h.mat")
    assert read(tmp_path / "h.mat", part="H{2}") == pytest.approx(GAINS)


def test_one_snapshot_is_taken_from_a_file_of_any_size(read, tmp_path):
    snapshots = np.lib.format.open_memmap(tmp_path / "h.npy", "w+", complex, (10**6, 3, 4))
    snapshots[654321] = GAINS
    snapshots.flush()
    assert read(tmp_path / "h.npy", slice="654321,:,:") == pytest.approx(GAINS)
    with pytest.raises(InputError, match=r"1000000 x 3 x 4, which --slice 0,3,: does not fit"):
        read(tmp_path / "h.npy", slice="0,3,:")
    with pytest.raises(InputError, match="--where a=1 does not apply to arrays"):
        read(tmp_path / "h.npy", where="a=1")


def test_a_huge_size_is_refused_before_its_data(read, tmp_path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 2}
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive, archive.open("H.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    (tmp_path / "h.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for name in ("h.npz", "h.mat"):
        with pytest.raises(InputError, match="more than the limit"):
            read(tmp_path / name)
    with pytest.raises(InputError, match="ports"):
        read("# MHz S RI R 50\n915 0 0", "h.s99999p")


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(read, tmp_path):
    mark = LeavesAMark(tmp_path / "mark")
    np.save(tmp_path / "objects.npy", np.array([mark]))
    for name in ("h.npy", "h.mat", "h.s2p"):
        (tmp_path / name).write_bytes(pickle.dumps(mark, protocol=0))
    for name in ("objects.npy", "h.npy", "h.mat", "h.s2p"):
        with pytest.raises(InputError):
            read(tmp_path / name)
    assert not mark.path.exists()


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_touchstone_gives_each_direction_and_the_paths_between_tags(read, tmp_path, form):
    matrices = np.random.default_rng(0).normal(0, 0.03, (3, 5, 10)).view(complex)
    network = skrf.Network(frequency=skrf.Frequency(900, 928, 3, "MHz"), s=matrices)
    network.write_touchstone("h", tmp_path, form=form)
    path, matrix = tmp_path / "h.s5p", matrices[1]
    assert read(path, tags="5,2") == pytest.approx(matrix[np.ix_([4, 1], [0, 2, 3])])
    assert read(path, tags="5,2", key="backward") == pytest.approx(matrix[np.ix_([0, 2, 3], [4, 1])].T)
    assert read(path, tags="5,2", key="tag_to_tag").ravel() == pytest.approx(
        [0, matrix[1, 4], matrix[4, 1], 0]
    )
    assert "914 MHz" in read.notes
    with pytest.raises(InputError, match="which of its 5 ports are tags, as with --tags 3,4,5"):
        read(path)


def test_two_ports_measured_one_way(read):
    text = "! by hand\n# MHz S RI R 50\n915 0,1 0 0,02 0,01 0 0 0 0\n"
    assert read(text, "h.S2P").tolist() == read(text, "h.s2p", "backward").tolist() == [[0.02 + 0.01j]]
    with pytest.raises(InputError, match="measured at 868 MHz"):
        read(text.replace("915", "868"), "h.s2p")
