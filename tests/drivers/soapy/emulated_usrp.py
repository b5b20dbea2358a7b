"""A B210 and its tags on the simulated bench, for loopback.cpp to forward to.

Its habits are those of SoapyUHD's `SoapyUHDDevice.cpp`, UHD's `b200_impl.cpp` and the FPGA's
`new_tx_control.v`. Its clock waits for a slow host, so that only an injected fault makes a gap.
"""

import select
import socket
import socketserver
import threading
import time
from collections import Counter, deque
from contextlib import suppress

import numpy as np

from backbench.drivers.sim.burst_radio import DELAY_SAMPLES
from backbench.drivers.sim.emulator.tag_port import TagPort
from backbench.drivers.sim.radio import Chains
from backbench.drivers.sim.world import World

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, OVERFLOW, TIME_ERROR, UNDERFLOW = -1, -2, -4, -6, -7
HIGHEST_GAIN_DB = {TX: 89.75, RX: 76.0}
BLOCK, TX_QUEUE, RX_QUEUE = 60_000, 90_000, 260_000
OVERLAP = 4000  # The world hears only the delimiters that lie whole in one block.


class EmulatedUsrp:
    """`faults` counts how often each is still to strike. `bursts` holds the samples of each that was sent.

    `radiated_j` is metered at the antennas. The world's own meter would count the blocks' overlaps twice.
    """

    def __init__(self, scene, folder):
        self.world = World(scene)
        self.lock = threading.Condition()
        self.faults, self.bursts, self.radiated_j = Counter(), [], 0.0
        self.channel_count, self.most_samples, self.is_frozen = 2, BLOCK, False
        self.forced = {}  # settings that it reports whatever was set
        self.settings = {}
        for channel in range(2):
            for way, highest_db in HIGHEST_GAIN_DB.items():
                left = {"Gain": 60.0, "HighestGain": highest_db, "GainMode": 1, "Antenna": "TX/RX"}
                left |= {"Frequency": 100e6, "SampleRate": 125e3, "Bandwidth": 56e6}
                self.settings |= {(name, way, channel): value for name, value in left.items()}
        self._chains, self._rate_hz = Chains(self.world), scene.radio.sample_rate_hz
        self._now, self._epoch_s = 0, self.world.now_s
        self._holder, self._links, self._is_closed, self._is_unplugged = None, set(), False, False
        self._streams, self._policy = {}, None
        self._state, self._queue, self._start, self._is_ending, self._tail = "idle", [], 0, False, None
        self._reports, self._packets, self._window = deque(), deque(), None
        self._tags = [TagPort(self.world, index, folder / f"tag-{index}") for index in range(len(scene.tags))]
        self.ports = [str(tag.link) for tag in self._tags]
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), lambda link, *_: self._serve(link))
        port = self._server.server_address[1]
        self.serial = f"T{port}"
        self.uri = f"driver=loopback,serial={self.serial},port={port}"
        jobs = (lambda: self._server.serve_forever(0.02), self._serve_tags, self._play)
        self._threads = [threading.Thread(target=job, daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()

    def close(self):
        self.unplug()
        with self.lock:
            self._is_closed = True
            self.lock.notify_all()
        self._server.shutdown()
        self._server.server_close()
        for thread in self._threads:
            thread.join()
        for tag in self._tags:
            tag.close()

    def unplug(self, is_unplugged=True):
        with self.lock:
            self._is_unplugged = is_unplugged
            for link in self._links if is_unplugged else ():
                with suppress(OSError):
                    link.shutdown(socket.SHUT_RDWR)

    @property
    def is_muted(self):
        return not any(self.settings["Gain", TX, channel] for channel in range(self.channel_count))

    @property
    def is_sending(self):
        return self._state == "sending" and self._now > self._start

    @property
    def is_held(self):
        return self._holder is not None

    def _serve(self, link):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        way = None
        self._links.add(link)
        with suppress(OSError, EOFError), link.makefile("rb") as requests:
            for line in requests:
                name, *words = line.decode().split()
                values = [_number(word) for word in words]
                if name == "write":
                    link.sendall(b"\n")
                    size = 8 * values[0] * self._streams[TX]
                    if len(data := requests.read(size)) < size:
                        raise EOFError
                    values[0] = np.frombuffer(data, np.complex64).reshape(self._streams[TX], -1)
                way = values[0] if name == "join" else way
                context = {"claim": [link], "activate": [way], "deactivate": [way]}.get(name, [])
                reply = self._answer(name, context + values)
                if name != "write":
                    link.sendall(reply)
        with self.lock:
            self._links.discard(link)
            if self._holder is link:
                self._on_release()

    def _answer(self, name, values):
        with self.lock:
            try:
                result = getattr(self, f"_on_{name}")(*values)
            except RuntimeError as error:
                return f"!{error}\n".encode()
            if name in ("write", "read", "activate", "set"):
                self.lock.notify_all()
        words = result if isinstance(result, tuple) else (result,)
        samples = b"".join(one.tobytes() for one in words if isinstance(one, np.ndarray))
        return (
            " ".join(str(one) for one in words if not isinstance(one, np.ndarray)).encode() + b"\n" + samples
        )

    def _strikes(self, fault):
        self.faults[fault] -= (is_due := self.faults[fault] > 0)
        return is_due

    def _on_claim(self, link):
        if self._holder or self._is_unplugged:
            raise RuntimeError("LookupError: No devices found")
        self._holder = link

    def _on_release(self):
        """The gains stay. A burst that was cut off leaves the radio waiting for its end."""
        if self._state == "sending":
            self._break_burst(UNDERFLOW)
        self._holder, self._streams, self._window = None, {}, None
        self._reports.clear()
        self._packets.clear()

    def _on_join(self, way):
        pass

    def _on_serial_number(self):
        return self.serial

    def _on_count_channels(self):
        return self.channel_count

    def _on_time_ns(self):
        return self._ns(self._now)

    def _on_get(self, name, way, channel):
        return self.forced.get((name, way), self.settings[name, way, channel])

    def _on_set(self, name, way, channel, value):
        if name == "Gain":
            step_db = 0.25 if way == TX else 1
            value = min(max(value, 0), HIGHEST_GAIN_DB[way]) // step_db * step_db
        self.settings[name, way, channel] = value

    def _on_set_up(self, way, sample_format, count, policy):
        self._streams[way] = count
        if sample_format != "CF32" or (len(self._streams) == 2 and sum(self._streams.values()) == 3):
            raise RuntimeError("b200: 2 RX 1 TX and 1 RX 2 TX configurations not possible")
        self._policy = policy if way == TX else self._policy

    def _on_activate(self, way, flags, time_ns, count):
        if way == RX:
            if flags != HAS_TIME | END_BURST:
                raise RuntimeError("stream now on multiple channels in a single streamer will fail to align")
            first = self._sample(time_ns)
            if first < self._now or self._strikes("late order"):
                self._packets.append((STREAM_ERROR, 0))
            else:
                self._window = first, first + count
        return 0

    def _on_deactivate(self, way):
        self._window = None
        return 0

    def _on_read(self, count, timeout_us):
        if self._window and not self._packets and self._state != "sending" and not self.is_frozen:
            self._pass(min(self._window[1] - self._now, BLOCK), None)
        if not self.lock.wait_for(lambda: self._packets and not self.is_frozen, timeout_us / 1e6):
            return TIMEOUT, 0, 0
        if self._strikes("timeout"):
            return TIMEOUT, 0, 0
        samples, first = self._packets.popleft()
        if isinstance(samples, int):
            return samples, 0, 0
        count = min(count, self.most_samples, samples.shape[1])
        if count < samples.shape[1]:
            self._packets.appendleft((samples[:, count:], first + count))
            if self._strikes("overflow"):
                self._packets.appendleft((OVERFLOW, 0))
            elif self._strikes("lost packet"):
                self._packets[0] = samples[:, count + 500 :], first + count + 500
        return count, HAS_TIME, self._ns(first), np.ascontiguousarray(samples[:, :count])

    def _on_room(self, count, timeout_us):
        has_room = self.lock.wait_for(
            lambda: self._queued < TX_QUEUE and not self.is_frozen, timeout_us / 1e6
        )
        if not (has_room and count) or self._strikes("timeout"):
            return TIMEOUT
        return min(count, self.most_samples, TX_QUEUE - self._queued)

    def _on_write(self, samples, flags, time_ns):
        if self._state == "idle" and flags & END_BURST and not flags & HAS_TIME and not samples.any():
            self._report(0, END_BURST)
            return
        if self._state == "idle":
            self._start = self._sample(time_ns) if flags & HAS_TIME else self._now
            if self._start < self._now or (flags & HAS_TIME and self._strikes("late burst")):
                self._pass(max(0, self._start - self._now), None)
                self._break_burst(TIME_ERROR)
                return
            self._state, self._is_ending = "sending", False
            self._queue = [np.zeros((len(samples), DELAY_SAMPLES), np.complex64)]
            self.bursts.append([])
        if self._state == "sending":
            self._queue.append(samples)
            self._is_ending = bool(flags & END_BURST)
        elif flags & END_BURST:
            self._state = "idle"

    def _on_report(self, timeout_us):
        is_there = self.lock.wait_for(lambda: self._reports, timeout_us / 1e6)
        return self._reports.popleft() if is_there else (TIMEOUT, 0, 0, 0)

    def _report(self, code, flags=0):
        for channel in range(self._streams[TX]):
            self._reports.append((code, 1 << channel, flags | HAS_TIME, self._ns(self._now)))

    def _break_burst(self, code):
        self._report(code)
        is_over = self._policy != "next_burst" or (self._state == "sending" and self._is_ending)
        self._state, self._queue, self._tail = "idle" if is_over else "dropping", [], None
        self.world.silence()

    @property
    def _queued(self):
        return sum(piece.shape[1] for piece in self._queue)

    def _can_play(self):
        unread = sum(one.shape[1] for one, _ in self._packets if not isinstance(one, int))
        is_fed = self._state == "sending" and (self._queued >= BLOCK or self._is_ending)
        return self._is_closed or (is_fed and unread < RX_QUEUE and not self.is_frozen)

    def _play(self):
        with self.lock:
            while self.lock.wait_for(self._can_play) and not self._is_closed:
                due_s = time.monotonic() + BLOCK / self._rate_hz
                self._pass(max(0, self._start - self._now), None)
                queued = np.hstack(self._queue)
                self._queue = [queued[:, BLOCK:]]
                self.bursts[-1].append(queued[:, :BLOCK])
                self._pass(queued[:, :BLOCK].shape[1], queued[:, :BLOCK])
                if self._is_ending and not self._queued:
                    self._report(0, END_BURST)
                    self._state, self._tail = "idle", None
                    self.world.silence()
                elif self._strikes("underflow"):
                    self._break_burst(UNDERFLOW)
                self.lock.notify_all()
                self.lock.wait_for(lambda: self._is_ending or self.is_muted, due_s - time.monotonic())

    def _pass(self, count, samples):
        """Let `count` samples of time go by, with these on air."""
        world, radio = self.world, self.world.scene.radio
        if not count:
            return
        if samples is not None:
            gains_db = np.array([self.settings["Gain", TX, one] for one in range(radio.tx_antennas)])
            sent = self._chains.to_air(samples[: radio.tx_antennas] * 2048, gains_db - HIGHEST_GAIN_DB[TX])
            self.radiated_j += float((np.abs(sent) ** 2).sum(dtype=float)) / self._rate_hz
            before = np.zeros((len(sent), OVERLAP), np.complex64) if self._tail is None else self._tail
            sent = np.hstack([before, sent])
            self._tail = sent[:, -OVERLAP:]
            world.silence()
            world.now_s = self._time_s(self._now - OVERLAP)
            world.transmit(np.hstack([sent, sent[:, -4:]]))
        world.now_s = self._time_s(self._now - 0.5)
        first, last = np.clip(np.subtract(self._window or (0, 0), self._now), 0, count).tolist()
        if first < last:
            gains_db = np.array([self.settings["Gain", RX, one] for one in range(radio.rx_antennas)])
            counts = self._chains.from_air(world.listen(count)[:, first:last].copy(), gains_db)
            rows = np.resize(counts / np.float32(2048), (self._streams[RX], last - first))
            self._packets.append((rows, self._now + first))
        else:
            world.advance(count / self._rate_hz)
        self._now += count
        if self._window and self._now >= self._window[1]:
            self._window = None

    def _serve_tags(self):
        by_descriptor = {tag.descriptor: tag for tag in self._tags}
        while not self._is_closed:
            for descriptor in select.select(list(by_descriptor), [], [], 0.02)[0]:
                with self.lock:
                    if request := by_descriptor[descriptor].read_request():
                        by_descriptor[descriptor].answer(request)

    def _time_s(self, sample):
        return self._epoch_s + sample / self._rate_hz

    def _ns(self, sample):
        return round(sample * 1e9 / self._rate_hz)

    def _sample(self, time_ns):
        return round(time_ns * self._rate_hz / 1e9)


def _number(word):
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word
