"""Headless Chromium, driven by its DevTools protocol over a pair of pipes. It can reach no other host."""

import json
import os
import subprocess
from contextlib import contextmanager
from itertools import count

_FLAGS = (
    "--headless",
    "--no-sandbox",  # Containers do not allow one.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
)


@contextmanager
def open_browser(program, profile):
    # Chromium wants the pipes as descriptors 3 and 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", program, *_FLAGS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, f"--user-data-dir={profile}"], **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


class Browser:
    def __init__(self, process):
        self._process, self._ids, self._unread, self._events = process, count(1), b"", []
        self._session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Log"):
            self.call(f"{domain}.enable")
        # The page must be safe by its escaping, and not only by its policy.
        self.call("Page.setBypassCSP", enabled=True)

    def open(self, page, width=1100):
        url = page if isinstance(page, str) else page.as_uri()
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self._events.clear()
        self.call("Page.navigate", url=url)
        while self.evaluate("[location.href, document.readyState]") != [url, "complete"]:
            pass

    def evaluate(self, expression):
        reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def each(self, selector, expression="e.textContent.replace(/\\s+/g, ' ').trim()"):
        """Evaluate the expression for each element `e` that matches."""
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map(e => {expression})")

    def table(self, name):
        return self.each(f"#{name} tbody tr", "[...e.cells].map(c => c.innerText.replace(/\\s+/g, ' '))")

    def events(self, method):
        return [event["params"] for event in self._events if event.get("method") == method]

    def call(self, method, **parameters):
        request = {"id": next(self._ids), "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != request["id"]:
            self._events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            piece = os.read(self._process.stdout.fileno(), 2**20)
            assert piece, "Chromium has ended"
            self._unread += piece
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)
