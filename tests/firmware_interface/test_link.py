import random
from collections import Counter
from dataclasses import replace

import pytest

from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.firmware_interface.link import TagError, TagLink, TagRefusedError, TagSilentError
from backbench.firmware_interface.messages import Meter, Status, TagState
from tests.firmware.schedules import IDENTITIES, IDENTITY, activate, schedule_of
from tests.firmware_interface.lines import Line, reply_to, unplugged

SCHEDULE = schedule_of(*((1600 + 3200 * n, 4800 + 3200 * n, 0, 0) for n in range(16)))


def link_to(answer):
    return TagLink(Line(answer), "tag A")


def test_a_line_that_loses_damages_and_echoes_only_costs_repeats():
    rng, tag = random.Random(0), TagFirmware(IDENTITY)

    def spoil(data):
        return rng.choices([data, b"", data[:-4], rng.randbytes(9) + data], [16, 1, 1, 2])[0]

    link = link_to(lambda request: request + spoil(tag.receive(spoil(request))))
    for schedule_id in range(1, 40):  # The sequence number wraps on the way.
        schedule = activate(link, replace(SCHEDULE, header=replace(SCHEDULE.header, schedule_id=schedule_id)))
        assert link.state() == TagState(schedule_id)
        assert link.read_meters(schedule) == [Meter()] * 16
    assert link.retries > 50


def test_a_late_reply_counts_and_its_duplicate_does_not():
    held, counter = [b""], iter(range(1, 99))

    def answer_one_late(request):
        held.append(reply_to(request, TagState(next(counter)).pack()))
        return held.pop(0)

    link = link_to(answer_one_late)
    assert [link.state().schedule_id for _ in range(3)] == [1, 3, 5]


def test_silence_ends_after_eight_attempts():
    line = Line(lambda _: b"")
    with pytest.raises(TagSilentError, match="tag A: no reply to STOP in 8 attempts"):
        TagLink(line, "tag A").stop()
    assert line.requests == [b"\x01\x01\x07"] * 8


def test_a_port_that_never_stops_talking_is_given_up():
    line = Line(lambda _: b"")
    line.read = lambda: b"$GPGGA,123519\r\n"
    with pytest.raises(TagSilentError):
        TagLink(line, "tag A").hello()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (unplugged, "the serial line failed: device disconnected"),
        (lambda request: reply_to(request, status=1, version=2), "it speaks protocol 2 .* flash"),
        (lambda request: reply_to(request, status=77), "it refused READ: code 77"),
        (lambda request: reply_to(request, bytes(21)), "a reply has the wrong length, 21 bytes"),
        (lambda request: reply_to(request, bytes(20)), "it sent 1 meters for 3 slots"),
    ],
)
def test_a_fault_names_the_tag_and_the_cause(answer, message):
    with pytest.raises(TagError, match=f"tag A: {message}"):
        link_to(answer).read_meters(replace(SCHEDULE, slots=SCHEDULE.slots[:3]))


def test_a_lost_schedule_hints_at_a_reset():
    with pytest.raises(TagRefusedError, match=r"COMMIT: no such schedule .*reset") as refusal:
        link_to(TagFirmware(IDENTITY).receive).commit(SCHEDULE)
    assert refusal.value.status == Status.NO_SUCH_SCHEDULE


@pytest.mark.parametrize(
    "fault",
    [
        *({"rc_levels": levels} for levels in [(), (0, 0.5), (0.5, 0.5), (0.5, 0.2), (0.5, 1.1)]),
        *({field: 0} for field in ("clock_hz", "adc_bits", "adc_full_scale_v", "load_ohm")),
        {"max_slots": 15},
    ],
    ids=str,
)
def test_an_impossible_handshake_is_refused(fault):
    with pytest.raises(TagError, match="handshake is impossible"):
        link_to(TagFirmware(replace(IDENTITY, **fault)).receive).hello()


def test_fuzzed_replies_give_a_value_or_a_tag_error():
    rng, outcomes = random.Random(1), Counter()

    def answer(request):
        body = bytearray(rng.choice([IDENTITY.pack(), bytes(9), bytes(20), rng.randbytes(rng.randrange(70))]))
        for _ in range(rng.randrange(3) if body else 0):
            body[rng.randrange(len(body))] = rng.choice([0, 255, rng.randrange(256)])
        status, version = rng.choices([(0, 1), rng.randbytes(2)], [9, 1])[0]
        return rng.randbytes(rng.randrange(5)) + reply_to(request, bytes(body), status, version)

    link, one_slot = link_to(answer), replace(SCHEDULE, slots=SCHEDULE.slots[:1])
    calls = [lambda: link.hello().watts_per_squared_count, link.state, lambda: link.read_meters(one_slot)]
    for _ in range(15_000):
        try:
            outcomes[type(rng.choice(calls)())] += 1
        except TagError:
            outcomes[TagError] += 1
    assert set(outcomes) == {float, TagState, list, TagError}


def test_a_tone_too_low_for_an_on_off_board_is_named():
    link = TagLink(Line(TagFirmware(IDENTITIES["on-off"]).receive), "tag 1")
    link.hello()
    with pytest.raises(TagRefusedError, match=r"on-off front end needs tones of 62\.5 kHz or more"):
        link.stage(schedule_of(tone0_half_period_ticks=129))


@pytest.mark.parametrize(
    ("tail", "cause"),
    [
        (b"\x03" + b"\x01\x01" * 4, "is new"),
        (b"\x01" + bytes(8), "impossible"),
        (b"\x01", "length"),
    ],
)
def test_a_front_end_that_cannot_be_used_is_refused(tail, cause):
    with pytest.raises(TagError, match=cause):
        TagLink(Line(lambda request: reply_to(request, IDENTITIES["taps"].pack() + tail)), "tag 1").hello()
