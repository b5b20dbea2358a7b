import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from backbench.controller.results import books
from backbench.controller.results.summary import summarise
from backbench.controller.results.watch.follower import RECENT_ROUNDS, Follower
from backbench.controller.results.watch.page import page_state
from backbench.controller.store import RunReader
from backbench.controller.store.records import Ended, Fault
from tests.controller.results.made_up_runs import (
    config_of,
    good_round,
    infeasible_round,
    starved_round,
    writing,
)
from tests.controller.stored_runs import AWKWARD_NAMES

CONFIG = config_of(3, names=AWKWARD_NAMES)
MARKUP = '<img src=x onerror="window.ran=1">'


@contextmanager
def watching(folder):
    command = [sys.executable, "-m", "backbench", "watch", str(folder), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip(), process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched") / "run"
    with writing(folder, CONFIG):
        pass
    with watching(folder) as (address, _):
        yield folder, address


@pytest.fixture
def watched(server):
    """One server serves all tests, each of which starts a run in place of the last."""
    shutil.rmtree(server[0])
    return server


def wait_for(condition):
    deadline_s = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.1)


def shows(browser, selector, text):
    wait_for(lambda: any(text in found for found in browser.each(selector)))


def drawn(browser, chart, trace):
    return browser.evaluate(f"document.getElementById('{chart}').data?.at({trace}).y")


def ask(address, path="/state", method="GET", **headers):
    with closing(HTTPConnection(urlsplit(address).netloc)) as connection:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def test_the_page_follows_a_run_to_its_end(browser, watched):
    folder, address = watched
    with writing(folder, CONFIG) as store:
        browser.open(address)
        shows(browser, "#alerts", "No round is stored yet")
        store.consume(good_round(CONFIG, 0))
        shows(browser, "#delivered", "750 kbit/J")
        assert browser.each("#status") == ["Running"] and "not real hardware" in browser.each("#bench")[0]
        assert browser.each("#rows th") == [tag.label for tag in CONFIG.tags]
        assert browser.each("#rows td")[:3] == ["25.0 dB", "2.50 µJ for 2.00 µJ", "1,000 bit"]
        assert browser.each(".slots div", "e.clientWidth") == pytest.approx([1044 / 3] * 3, rel=0.03)

        store.consume(infeasible_round(CONFIG, 1, MARKUP))
        store.consume(Fault(round=2, message=MARKUP))
        shows(browser, "#fault", MARKUP)
        assert MARKUP in browser.each(".reason")[0] and browser.each("td.verdict")[0] == "too weak"

        store.consume(starved_round(CONFIG, 2, bench_faults={MARKUP: MARKUP}))
        store.consume(Ended(outcome="done"))
    shows(browser, "#status", "Ended")
    assert browser.each("td.verdict") == ["short of energy", "met", "met"] and browser.each("#fault") == []
    assert browser.each(".card .value") == ["600 kbit/J", "500.0 bit/Hz/J", "55.6%", "+12.5%"]
    assert "In 1 round" in browser.each(".bench-fault")[0]
    wait_for(lambda: drawn(browser, "bits-chart", 0) == [750, 0, 750])
    assert drawn(browser, "harvest-chart", 1) == [125, None, 50]
    assert browser.evaluate("window.ran") is None and browser.each("img") == []
    asked = {event["request"]["url"] for event in browser.events("Network.requestWillBeSent")}
    assert all(url.startswith((address, "data:")) for url in asked)
    assert browser.events("Log.entryAdded") == []
    browser.open("about:blank")


def test_64_tags_fit_a_phone_and_a_death_shows(browser, watched):
    (folder, address), config = watched, config_of(64, names=["x" * 80])
    with writing(folder, config) as store:
        browser.open(address, width=360)
        for index in range(2):
            store.consume(good_round(config, index))
            shows(browser, "#frame h2", f"Round {index}")
        wait_for(lambda: drawn(browser, "sinr-chart", 0))
        assert len(browser.each("#rows tr")) == len(browser.each(".slots div")) == 64
        assert browser.evaluate("document.documentElement.scrollWidth") <= 360
        browser.each("#rows [data-tag='40']", "e.dispatchEvent(new MouseEvent('mousedown', {bubbles: true}))")
        assert browser.evaluate("document.getElementById('sinr-chart').data.at(-1).name") == "tag 40"
    shows(browser, "#outcome", "The run has died")
    moved = folder.rename(folder.with_name("moved"))
    shows(browser, "#lost", "cannot be read")
    moved.rename(folder)
    wait_for(lambda: browser.each("#lost", "e.hidden") == [True])
    browser.open("about:blank")


def test_only_reading_under_a_local_name_is_served(server):
    _, address = server
    assert address.startswith("http://127.0.0.1:")
    assert ask(address)[0] == ask(address, Host="localhost:9000")[0] == 200
    for host in ("example.org", "127.0.0.1.example.org", "localhost.example.org:80"):
        assert {ask(address, path, Host=host)[0] for path in ("/", "/state", "/plotly.js", "/x")} == {403}
    assert ask(address, "/run.sqlite")[0] == 404 and ask(address, method="POST")[0] == 405


def test_an_old_run_is_shown_and_left_as_it_was(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[3] / "fixtures/runs/version_1", tmp_path / "old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with watching(folder) as (address, process):
        state = json.loads(ask(address)[1])
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and "Traceback" not in process.stderr.read()
    assert state["state"] == "done" and "older run" in state["parts"]["headline"]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_wrong_folder_or_a_busy_port_is_bad_input(cli, tmp_path):
    missing = cli("watch", tmp_path / "gone")
    assert (missing.code, missing.out) == (2, "") and "not a run" in missing.err
    with writing(tmp_path, CONFIG), socket.create_server(("127.0.0.1", 0)) as taken:
        busy = cli("watch", tmp_path, "--port", taken.getsockname()[1])
    assert busy.code == 2 and "in use" in busy.err


def test_a_long_run_is_read_once_and_the_page_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(books, "_MOST_POINTS", 16)
    with writing(tmp_path, CONFIG) as store:
        follower = Follower(tmp_path)
        for index in range(80):
            store.consume((starved_round if index % 7 else infeasible_round)(CONFIG, index))
        follower.look()
        store.consume(good_round(CONFIG, 80))
        rows, read = RunReader.rows, []
        monkeypatch.setattr(
            RunReader, "rows", lambda *query: (read.append(row) or row for row in rows(*query))
        )
        charts = page_state(follower.look())["charts"]
    assert len(read) < 30
    assert len(charts["run"]["rounds"]) <= 16 and len(charts["tags"][0]["rounds"]) == RECENT_ROUNDS
    with RunReader(tmp_path) as stored:
        whole = summarise(stored).to_dict()["bits_per_j"]
    assert charts["run"]["whole_kbit_per_j"] == pytest.approx(whole / 1e3, rel=1e-3)
