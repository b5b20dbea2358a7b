"""How quickly, and in how much memory, each command refuses a file that is past its limits.

From the project's folder, on Linux: python -m benchmarks.limits [WORD ...]
Each command runs in a process of its own under a cap of 2 GB. The words choose cases by their names.
"""

import io
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from multiprocessing import Process
from pathlib import Path

CAP_BYTES = 2 * 10**9
MOST_S, MOST_MB = 3.0, 300
GIVE_UP_S = 30
MB = 10**6

FIT = "calibrate fit {} --out curve.yaml"
RUN = "run {} --backend sim"
STATES = "calibrate states {0} {0} --frequency-mhz 915"
CHANNELS = "solve pluto-2x2 --channels {}"
DECODE = "decode {} --tone0-hz 1000 --tone1-hz 3000 --bit-rate 1000"


def workbook(rows):
    import openpyxl

    plain, packed = io.BytesIO(), io.BytesIO()
    openpyxl.Workbook().save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for empty in ("<sheetData/>", "<sheetData />", "<sheetData></sheetData>"):
                text = text.replace(empty, f"<sheetData>{rows}</sheetData>")
            target.writestr(name, text)
    return packed.getvalue()


def row_of(count):
    return f"<row>{'<c><v>1</v></c>' * count}</row>"


def flat_list():
    return "[" + "1, " * (MB // 3) + "1]"


CASES = {
    "start-up alone": (FIT, "a.csv", lambda: ""),
    "problem, 3 million tags": (
        "solve {}",
        "a.json",
        lambda: '{"h_forward": [' + "[[1, 0]], " * 3 * MB + "1]}",
    ),
    "problem, one long list": ("solve {}", "a.json", lambda: '{"min_rate": [' + "0.1," * 7 * MB + "1]}"),
    "problem, nested": ("solve {}", "a.json", lambda: "[" * 90_000),
    "readings, 16 MB of newlines": (FIT, "a.csv", lambda: "\n" * 16 * MB),
    "readings, 16 MB in one line": (FIT, "a.csv", lambda: "1," * 8 * MB),
    "readings, 16 MB of commas": (FIT, "a.csv", lambda: ",,,\n" * 4 * MB),
    "readings, 4 million rows": (FIT, "a.csv", lambda: "1,2\n" * 4 * MB),
    "readings, 8 million cells": (FIT, "a.csv", lambda: ("1," * 100 + "\n") * 80_000),
    "readings, 16 MB of prose": (
        FIT,
        "a.csv",
        lambda: "".join(f"{'some words, ' * 14}no {n}\n" for n in range(90_000)),
    ),
    "workbook, a million rows": (FIT, "a.xlsx", lambda: workbook(row_of(2) * MB)),
    "workbook, 4 million cells": (FIT, "a.xlsx", lambda: workbook(row_of(1000) * 4000)),
    "workbook, one row": (FIT, "a.xlsx", lambda: workbook(row_of(1_900_000))),
    "config, 1 MB flat list": (RUN, "a.yaml", flat_list),
    "config, 1 MB of items": (RUN, "a.yaml", lambda: "- 1\n" * (MB // 4)),
    "config, 99,000 keys": (RUN, "a.yaml", lambda: "".join(f"k{n}: 1\n" for n in range(99_000))),
    "config, 1 MB in one word": (RUN, "a.yaml", lambda: "rounds: " + "1" * MB + "x"),
    "config, 1 MB of spaces": (RUN, "a.yaml", lambda: "rounds:\n" + " \t" * (MB // 2)),
    "config, nested": (RUN, "a.yaml", lambda: "[" * MB),
    "config, aliases": (
        RUN,
        "a.yaml",
        lambda: "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
    ),
    "study, 1 MB flat list": ("sweep {} --check", "a.yaml", flat_list),
    "curve, 1 MB flat list": ("calibrate predict {} --dbm 0", "a.yaml", flat_list),
    "Touchstone, 30 MB of newlines": (STATES, "a.s1p", lambda: "\n" * 30 * MB),
    "Touchstone, 30 MB in one line": (STATES, "a.s1p", lambda: "# MHz S MA R 50\n" + "10 " * 10 * MB),
    "Touchstone, 5 million rows": (STATES, "a.s1p", lambda: "# MHz S MA R 50\n" + "1 0 0\n" * 5 * MB),
    "channels, 16 MB of newlines": (CHANNELS, "a.csv", lambda: "\n" * 16 * MB),
    "channels, 16 MB in one line": (CHANNELS, "a.csv", lambda: "1," * 8 * MB),
    "channels, 99,000 tags": (
        CHANNELS,
        "a.csv",
        lambda: "tag,antenna,re,im\n" + "".join(f"{n},1,0.01,0.02\n" for n in range(99_000)),
    ),
    "SigMF, 60 MB of lists": (DECODE, "a.sigmf-meta", lambda: "[" + "[]," * 20 * MB + "1]"),
}


def write(path, make):
    content = make()
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (GIVE_UP_S, GIVE_UP_S))


def measure(folder, command, name, make):
    """Return the exit code, CPU seconds, peak MB and message."""
    # A child inherits its parent's peak memory, so another process makes the file.
    writer = Process(target=write, args=(folder / name, make))
    writer.start()
    writer.join()
    arguments = [sys.executable, "-m", "backbench", *command.format(name).split()]
    with subprocess.Popen(arguments, cwd=folder, stderr=subprocess.PIPE, text=True, preexec_fn=cap) as child:
        message = child.stderr.read().strip().rpartition("\n")[2]
        _, status, used = os.wait4(child.pid, 0)
    return (
        os.waitstatus_to_exitcode(status),
        used.ru_utime + used.ru_stime,
        used.ru_maxrss * 1024 / MB,
        message,
    )


def main(words):
    misses, start_up_s = 0, None
    print(f"{'input':32}exit  CPU s  x start-up    MB")
    for case, how in CASES.items():
        if start_up_s and words and not any(word in case for word in words):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            code, cpu_s, peak_mb, message = measure(Path(scratch), *how)
        start_up_s = start_up_s or cpu_s
        is_miss = code != 2 or cpu_s > MOST_S or peak_mb > MOST_MB
        misses += is_miss
        figures = f"{code:4}{cpu_s:7.1f}{cpu_s / start_up_s:12.1f}{peak_mb:6.0f}"
        print(f"{case:32}{figures}  {'MISS ' * is_miss}{message[:90]}", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
