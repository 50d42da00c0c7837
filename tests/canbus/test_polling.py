import math
from itertools import pairwise

import pytest

from bmsd.canbus.link.base import ID_MASK, Link
from bmsd.canbus.link.clock import Clock
from bmsd.canbus.polling.poller import LISTEN_S, YIELD_S
from bmsd.config import load_config
from bmsd.errors import InputError
from bmsd.service import assembly
from tests.inputs import DBC, payload
from tests.inputs import write_config as write_own_config
from tests.service.rig import write_config
from tests.vcan.scripted import REPLY_ID, REQUEST_ID, ScriptedPack

KONA = '[[pack]]\nname = "main"\nprofile = "hyundai-kona"\ncapacity_ah = 180\n'
BARE = '[[pack.request]]\nid = 0x200\nframe = "01 00"\nreply = "Pack"\nperiod_s = 0.5\n'


class Car(Link):
    """The daemon's link, with a scripted pack at its other end and a clock that is turned by hand."""

    def __init__(self, monkeypatch, config):
        super().__init__("can0")
        self.opened_s = self.now_s = 0.0
        self.bms, self.sent, self._due_s = ScriptedPack(), [], 0.0
        monkeypatch.setattr(assembly, "_live_link", lambda *_: self)
        self.daemon = assembly.assemble(load_config(config), Clock())
        self.pack = self.daemon.packs["main"]

    def send(self, now_s, frame):
        self.sent.append((now_s, frame.word, frame.data))
        if frame.word == REQUEST_ID:
            self.bms.hear(now_s, frame.data)

    def say(self, can_id, data=b"\0"):
        for receiver in self._routes[can_id]:
            receiver(self.now_s, can_id & ID_MASK, False, data)

    def run(self, seconds, each_second=None):
        """Returns the times of the frames that bmsd sent meanwhile."""
        count, end_s = len(self.sent), self.now_s + seconds
        while self.now_s < end_s:
            before_s, self.now_s = self.now_s, max(min(self._due_s, self.now_s + 0.25), self.now_s + 0.01)
            for data in self.bms.frames_due(self.now_s):
                self.say(REPLY_ID, data)
            if each_second and math.floor(before_s) < math.floor(self.now_s):
                self.say(*each_second)
            if self.now_s >= self._due_s:
                self._due_s = self.daemon.step(self.now_s)
        return [time_s for time_s, *_ in self.sent[count:]]

    @property
    def hindrance(self):
        return self.pack.faults.active.get("polling_hindered")


@pytest.fixture
def car(tmp_path, monkeypatch):
    return Car(monkeypatch, write_config(tmp_path, KONA + "poll = true"))


def test_nothing_is_sent_until_polling_is_turned_on(tmp_path, monkeypatch):
    car = Car(monkeypatch, write_config(tmp_path, KONA))
    assert car.run(30, (0x123,)) == []
    assert "poll = true" in car.pack.reason


@pytest.mark.parametrize(("mood", "longest_s"), [("prompt", 1.3), ("slow", 2.7), ("pending", 5.3)])
def test_a_pack_is_read_within_the_rate_limit(car, mood, longest_s):
    car.run(6)
    car.bms.mood, car.bms.current_a = mood, -40
    car.run(40)
    assert car.hindrance is None
    asked_s = [time_s for time_s, request in car.bms.requests if request == b"\x22\1\1"]
    assert max(later - earlier for earlier, later in pairwise(asked_s)) < longest_s
    assert (car.pack.sample.current_a, car.pack.sample.voltage_v) == pytest.approx((-40, 372.4))
    assert car.pack.cell_voltage.lowest == pytest.approx(3.8)
    times_s, requests = zip(*car.bms.requests, strict=True)
    assert times_s[0] >= LISTEN_S
    assert min(later - earlier for earlier, later in pairwise(times_s)) >= 0.1 - 1e-9
    assert {request.hex() for request in requests} == {f"22010{n}" for n in range(1, 6)}
    assert {(word, len(data)) for _, word, data in car.sent} == {(REQUEST_ID, 8)}


def test_a_refused_request_is_reported_and_slowed_while_the_others_go_on(car):
    car.bms.unknown = {3, 4, 5}
    car.run(150)
    assert "refuses 22 01 05 on 0x7E4 with code 0x31, request out of range" in car.hindrance
    assert sum(request[2] == 5 for _, request in car.bms.requests) == 5
    assert car.pack.sample.current_a == pytest.approx(12.5)


@pytest.mark.parametrize("mood", ["asleep", "refusing"])
def test_it_stops_when_the_pack_does_and_starts_when_the_car_wakes(car, mood):
    car.run(15)
    car.bms.mood = mood
    assert len(car.run(30)) <= 12
    assert car.run(600) == []
    assert "polling has stopped" in car.pack.reason
    assert bool(car.hindrance) == (mood == "refusing")
    car.bms.mood = "prompt"
    car.run(8, (0x123,))
    assert (car.pack.sample.current_a, car.hindrance) == (pytest.approx(12.5), None)


def test_a_bus_that_stays_busy_is_asked_ever_more_rarely(car):
    car.bms.mood = "asleep"
    pauses_s = [b - a for a, b in pairwise(car.run(700, (0x123,))) if b - a > 10]
    assert pauses_s == pytest.approx([32, 62, 122, 242], abs=2)


def test_a_silent_bus_is_asked_again_only_if_the_user_says(tmp_path, monkeypatch):
    car = Car(monkeypatch, write_config(tmp_path, KONA + "poll = true\npoll_retry_s = 100"))
    car.bms.mood = "asleep"
    car.run(60)
    car.bms.mood = "prompt"
    assert car.run(90)[0] > 100
    assert car.pack.sample.current_a == pytest.approx(12.5)


@pytest.mark.parametrize(
    "frame",
    [
        (REQUEST_ID, b"\2\x10\3"),
        (0x7DF, b"\2\1\0"),
        (0x7E0, b"\2\x3e\0"),
        (REPLY_ID, b"\x10\x14\x62\xf1\x90ABC"),
    ],
)
def test_it_yields_to_another_tester(car, frame):
    car.run(5.5)
    car.say(*frame)
    assert car.run(10, frame) + car.run(YIELD_S - 2) == []
    assert "another tester" in car.hindrance
    assert car.run(5)
    assert car.hindrance is None


def test_a_bare_frame(tmp_path, monkeypatch):
    car = Car(monkeypatch, write_own_config(tmp_path, BARE, "poll = true"))
    car.run(10, (0x100, payload(5)))
    assert {frame[1:] for frame in car.sent} == {(0x200, b"\1\0")}
    car.run(10)
    assert car.run(60) == []


def test_a_request_to_all_nodes_has_its_flow_control_sent_to_one(tmp_path, monkeypatch):
    request = '[[pack.request]]\nid = 0x7DF\nread = "01 9A"\nreply = "Pack"'
    car = Car(
        monkeypatch, write_own_config(tmp_path, request, "poll = true", DBC.replace("256", str(REPLY_ID)))
    )
    car.run(2.1)
    car.say(REPLY_ID, b"\x10\x08\x41\x9a\0\0\0\0")
    car.run(0.1)
    assert [(word, data[:3]) for _, word, data in car.sent] == [(0x7DF, b"\2\1\x9a"), (0x7E4, b"\x30\0\0")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        *(
            ('frame = "01 00"', f'read = "{s}"', "only the services")
            for s in ("2E 0101 00", "11 01", "3E 00", "")
        ),
        ('frame = "01 00"', 'read = "22 01"', "cannot take 1 bytes"),
        ('"01 00"', '"one"', "hexadecimal"),
        ("0x200", "0x7E4", "for diagnostic services"),
        ("0x200", "0x18DA10F1", "for diagnostic services"),
        ("0x200", "0x6F0", "already sent by"),
        ("0.5", "0.05", "period_s"),
        ("0.5\n", "0.1\n" + BARE, "12 requests a second"),
        ('"Pack"', '"Heat"', "no signal of 'Heat' is mapped"),
        (BARE, "", "needs a .*pack.request"),
        (
            BARE,
            BARE.replace('frame = "01', 'read = "21') + BARE.replace("frame", "read"),
            "need a multiplexer",
        ),
    ],
)
def test_only_reads_are_allowed(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"pack 'main': .*{cause}"):
        assembly.check(
            load_config(write_own_config(tmp_path, BARE.replace(old, new), "poll = true\noutput_id = 0x6F0"))
        )
