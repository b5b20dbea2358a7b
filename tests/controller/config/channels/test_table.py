"""Tables of channels, as labs save and name them."""

import numpy as np
import openpyxl
import pytest

from backbench.common.errors import InputError

SPELLINGS = [
    ("amp", "phi", lambda h: (abs(h), np.angle(h))),
    ("Ampl", "Phase (deg)", lambda h: (abs(h), np.angle(h, deg=True))),
    ("MAG", "PHASE_RAD", lambda h: (abs(h), np.angle(h) + 40 * np.pi)),
    ("mag_dB", "angle [°]", lambda h: (20 * np.log10(abs(h)), np.angle(h, deg=True) % 360)),
    ("gain (dB)", "phase in degrees", lambda h: (20 * np.log10(abs(h)), np.angle(h, deg=True))),
    ("pathLoss_dB", "phaseRad", lambda h: (-20 * np.log10(abs(h)), np.angle(h))),
    ("power", "φ / rad", lambda h: (abs(h) ** 2, np.angle(h))),
    ("|h|²", "phase/π", lambda h: (abs(h) ** 2, np.angle(h) / np.pi)),
    ("magdb", "phase (mrad)", lambda h: (20 * np.log10(abs(h)), np.angle(h) * 1e3)),
    ("re", "im", lambda h: (h.real, h.imag)),
    ("Real part", "Imaginary part", lambda h: (h.real, h.imag)),
    ("I", "Q", lambda h: (h.real, h.imag)),
]


def table_of(gains, rng):
    first, second, split = SPELLINGS[rng.integers(len(SPELLINGS))]
    tag, antenna = (
        rng.choice(["tag", "Tag ID", "user", "rx"]),
        rng.choice(["antenna", "element", "Ant #", "tx"]),
    )
    layout = rng.integers(3)
    if layout == 0:
        rows = [[n + 1, f"N{m}", *split(gain)] for (n, m), gain in np.ndenumerate(gains)]
        return [tag, antenna, first, second], rows
    down, across, matrix = (tag, "ant", gains) if layout == 1 else (antenna, rng.choice(["", "tag"]), gains.T)
    form = rng.choice(["{0}_{1}", "{1}-{0}"])
    names = [form.format(one, f"{across}{at}") for at in range(matrix.shape[1]) for one in (first, second)]
    return [down, *names], [[at, *np.ravel([split(one) for one in row])] for at, row in enumerate(matrix)]


@pytest.mark.parametrize("seed", range(6))
def test_any_layout_spelling_order_and_dialect_gives_the_same_gains(read, tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        shape = rng.integers(1, 5), rng.integers(1, 13)
        gains = rng.uniform(1e-3, 0.1, shape) * np.exp(2j * np.pi * rng.random(shape))
        headers, rows = table_of(gains, rng)
        separator, mark = [",.", ";,", "\t.", "\t,", ";."][rng.integers(5)]
        order = rng.permutation(len(headers))
        lines = [headers, *(rows[at] for at in rng.permutation(len(rows)))]
        text = "Room 2.14\r\n\r\n" * rng.integers(2) + "".join(
            separator.join(str(line[at]).replace(".", mark) for at in order) + "\r\n" for line in lines
        )
        (tmp_path / "h.csv").write_text(text, rng.choice(["utf-8", "utf-8-sig", "utf-16"]), newline="")
        assert read(tmp_path / "h.csv") == pytest.approx(gains, rel=1e-9), text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# tag antenna re im\n1 1 .1 0\n1 2 0 .2\n2 1 -.3 0\n2 2 0 -.4", {}),
        (",A,,B,\nantenna,re,im,re,im\n1,.1,0,-.3,0\n2,0,.2,0,-.4", {}),
        ("antenna,mag A,phase A,mag B,phase B\n,lin,deg,lin,deg\n1,.1,0,.3,180\n2,.2,90,.4,-90", {}),
        ("tag,ant,mag,phase\nA,1,.1,0°\nA,2,.2,90°\nB,1,.3,180°\nB,2,.4,-90°\nmean,,.25,45°", {}),
        ("tag,ant,|S21|,phase,pos_x\nA,1,.1,0,1\nA,2,.2,90,1\nB,1,.3,180,2\nB,2,.4,270,2", {}),
        ("antenna,I,Q\n1,0.1+0j,-0.3+0j\n2,0.2j,-0.4j", {}),
        ("0.1 + 0i;0 + 0.2i\n-0.3 + 0i;0 - 0.4i", {"rows": "tags"}),
        (" (1e-01+0e+00j)  (-3e-01+0j)\n (0+2e-01j)  (0-4e-01j)", {"rows": "antennas"}),
        ("re1,im1,re2,im2\n.1,0,0,.2\n-.3,0,0,-.4", {"rows": "tags"}),
        (",re_a,im_a,re_b,im_b\nant1,.1,0,-.3,0\nant2,0,.2,0,-.4", {}),
        (
            "tag,take,re1,im1,re2,im2\n1,1,0,0,0,0\n1,2,1,0,0,2\n2,2,-3,0,0,-4",
            {"where": "take=2", "gain_db": -20},
        ),
        ("tag,f/MHz,re1,im1,re2,im2\n1,900,0,0,0,0\n1,916,.1,0,0,.2\n2,916,-.3,0,0,-.4", {}),
        ("tag,re1,im1,re2,im2\nx,-.3,0,0,-.4\ny,0,0,0,0\nz,.1,0,0,.2", {"tags": "Z,x"}),
        ("tag,re1,im1,re2,im2\nx,.1,0,0,.2\ny,NaN,#N/A,,\nz,-.3,0,0,-.4", {"tags": "x,z"}),
        ("tile,re_BD1,im_BD1,re_BD2,im_BD2\nA5,.1,0,-.3,0\nA6,,,1,1\nB1,0,.2,0,-.4", {"missing": "skip"}),
        ("rx_antenna,tx_node,re,im\n0,0,.1,0\n1,0,0,.2\n0,1,-.3,0\n1,1,0,-.4", {}),
        ("position,tag,ant,re,im\n7,A,1,.1,0\n7,,2,0,.2\n7,B,1,-.3,0\n7,,2,0,-.4", {}),
        (",re,re,im,im\nantenna,0,1,0,1\ntag,,,,\nA,.1,0,0,.2\nB,-.3,0,0,-.4", {}),
        (",Real,,Imag,\nantenna,A,B,A,B\n1,.1,-.3,0,0\n2,0,0,.2,-.4", {}),
        (",0,1\n0,(0.1+0j),0.2j\n1,(-0.3+0j),-0.4j", {"rows": "tags"}),
        ("0 0 .1 0\n0 1 0 .2\n1 0 -.3 0\n1 1 0 -.4", {"columns": "tag=1,antenna=2,real=3,imaginary=4"}),
        (
            "x;y;k;Betrag;Winkel\n0;1;1;.1;0\n1;0;1;.2;90\n0;1;2;.3;180\n1;0;2;.4;270",
            {"columns": {"tag": "k", "antenna": "x+y", "magnitude": "betrag", "phase": "Winkel"}},
        ),
        ("tag,re1,im1,re2,im2\n1,0,0,0,.1\n2,-.3,0,0,-.4\n1,.2,0,0,.3", {"repeats": "mean"}),
        ("tag,re1,im1,re2,im2\n1,0,0,0,.1\n2,-.3,0,0,-.4\n1,.1,0,0,.2", {"repeats": "last"}),
        (
            "tag,ant,tx_gain_db,snr_db,power,amp_std,phase_mean,phase_std\n"
            "1,1,-9,-3,.01,1,0,1\n1,2,-9,-3,.04,1,90,1\n2,1,-9,-3,.09,1,180,1\n2,2,-9,-3,.16,1,270,1",
            {},
        ),
        ("tag,ant,h_868MHz,h_915MHz\n1,1,1j,.1+0j\n1,2,1j,.2j\n2,1,1j,-.3+0j\n2,2,1j,-.4j", {}),
    ],
)
def test_other_forms(read, text, options):
    assert read(text, **options) == pytest.approx(np.array([[0.1, 0.2j], [-0.3, -0.4j]]))


@pytest.mark.parametrize(
    "text",
    [
        "antenna,fwd_re,fwd_im,bwd_re,bwd_im\n1,.1,0,0,.3\n2,.2,0,0,.4",
        "direction,tag,antenna,re,im\nuplink,1,1,0,.3\nuplink,1,2,0,.4\ndownlink,1,1,.1,0\ndownlink,1,2,.2,0",
    ],
)
def test_backward_channels_of_their_own(read, text):
    assert (read(text).tolist(), read(text, key="backward").tolist()) == ([[0.1, 0.2]], [[0.3j, 0.4j]])
    assert "backward" not in read.notes


def test_what_was_assumed_is_said(read):
    assert read("rx,tx,re,im\n1,1,.1,0\n1,2,.2,0\n2,2,.3,0", missing="zero").tolist() == [
        [0.1, 0.2],
        [0, 0.3],
    ]
    assert "--columns 'tag=tx,antenna=rx'" in read.notes and "1 at antenna 1" in read.notes


def test_a_workbook_of_128_antennas(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["tag", *(f"{part}{at}" for at in range(128) for part in ("re", "im"))])
    book.active.append([1, *np.arange(256) / 1e4])
    book.save(tmp_path / "h.xlsx")
    assert read(tmp_path / "h.xlsx")[0] == pytest.approx((np.arange(256) / 1e4).view(complex))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("antenna,amp,phase\n1,.1,20.5\n2,.1,3", "--phase-unit deg or --phase-unit rad"),
        ("antenna,amp,phase\n1,.1,-250.5\n2,.1,3", "--phase-unit deg or"),
        ("antenna,gain,phase\n1,.1,.5\n2,.1,3", "--magnitude-unit amplitude or"),
        ("antenna,amp,phase\n1,2,.5\n2,-3,3", "--magnitude-unit db"),
        ("antenna,amp,phase\n1,.9,.5\n2,.8,3", "no absolute level.*--gain-db -30"),
        ("antenna,rssi_dbm,phase\n1,-20,.5\n2,-23,3", "levels, not gains.*--gain-db"),
        ("re1,im1,re2,im2\n.1,0,0,.2\n-.3,0,0,-.4", "--rows tags or --rows antennas"),
        ("tag,ant,take,re,im\n1,1,a,.1,0\n1,1,b,.1,0", r"h.csv:3: line 2 .*--where 'take=a'.*--repeats"),
        ("tag,ant,re,im\n1,1,.1,0\n1,2,.1,0\n2,1,.1,0", "tag 2 has no value for antenna 2.*--missing"),
        ("tag,ant,re,im\n1,1,.1,0\n1,2,low,0", "h.csv:3: column re needs a number, and has 'low'"),
        ("ant,re,im\nA1,,\nA2,.1,0\nA3,,\nA4,.1,0", "no value for antenna A1, A3"),
        ("tag,host,re,im\n1,a,.1,0\n1,b,.1,0", "--columns 'antenna=host'"),
        ("tag,ant,amp_a,phi_a,amp_b,phi_b\n1,1,.1,0,.1,0", "--columns 'magnitude=amp_a,phase=phi_a'"),
        ("time,re_ant1,im_ant1\n0,.1,0\n1,.1,0", "--where 'time=0' to read one, or --rows tags"),
        ("freq,S11_dB,S11_deg,S21_dB,S21_deg\n915,-9,0,-30,0", "--columns 'magnitude=S21_dB,phase=S21_deg'"),
        ("ant,power_mW,phase\n1,.1,.5", "watts, not gains.*--gain-db"),
        ("tag,ant,re,im\n1,1,0,1,0,2\n1,2,0,1,0,3", "h.csv:2: .*decimal commas"),
        ("ant,mag_A,mag_B,phase_A\n1,.1,.1,.5", "mag_B has no phase column"),
        ("ant,amp\n1,.1\n2,.2", "needs columns such as amp and phase"),
        ("a,b,re,im\n1,1,.1,0\n1,2,.1,0\n2,1,.1,0\n2,2,.1,0", "--columns 'tag=a,antenna=b' or"),
        ("freq,ant,re,im\n2.4,1,.1,0\n2.5,1,.1,0", "from 2400 to 2500 MHz.*radio.frequency_hz=2450e6"),
        ("ant,re,im\n" + "".join(f"{at},.01,0\n" for at in range(129)), "129 antennas"),
        ("tag,re,im\n" + "".join(f"{at},.01,0\n" for at in range(65)), "65 tags.*--tags 0,1,2"),
        ("ant,re,im\n1,0,0", "zero"),
        ("", "no rows"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_damaged_table_is_read_or_refused_but_never_crashes(read):
    rng = np.random.default_rng(0)
    scraps = [*',;\n\t -.#"0', "", "1e999", "nan", "-inf", "2j", "dB", "freq", "tag", "re", "\n\n", "back"]
    outcomes = set()
    for _ in range(400):
        headers, rows = table_of(np.full((2, 2), 0.01 + 0.02j), rng)
        cells = [[str(cell)[:8] for cell in row] for row in [headers, *rows]]
        for _ in range(rng.integers(1, 4)):
            cells[rng.integers(len(cells))][rng.integers(len(headers))] = rng.choice(scraps)
        try:
            outcomes.add(np.isfinite(read("\n".join(map(",".join, cells)))).all())
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
