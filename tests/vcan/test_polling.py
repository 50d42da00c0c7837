"""The installed daemon asks a scripted pack, on real vcan."""

import contextlib
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from tests.vcan.rig import FRAME, Client, add_vcan, send, until
from tests.vcan.scripted import REPLY_ID, REQUEST_ID, ScriptedPack

pytestmark = pytest.mark.vcan

CONFIG = """
[[pack]]
name = "main"
profile = "hyundai-kona"
capacity_ah = 180
channel = "can4"
poll = true
request = [{ id = 0x7E4, read = "22 0101", reply = "Reply", period_s = 0.5 }]
[state]
directory = "."
"""


@contextlib.contextmanager
def answering(pack, channel):
    stopped = threading.Event()

    def serve():
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as raw:
            raw.bind((channel,))
            raw.settimeout(0.02)
            while not stopped.is_set():
                with contextlib.suppress(TimeoutError):
                    can_id, _, data = FRAME.unpack(raw.recv(FRAME.size))
                    if can_id == REQUEST_ID:
                        pack.hear(time.monotonic(), data)
                for data in pack.frames_due(time.monotonic()):
                    raw.send(FRAME.pack(REPLY_ID, len(data), data))

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


def test_a_pack_that_is_slow_says_pending_refuses_and_falls_asleep(service, tmp_path):
    (tmp_path / "bmsd.toml").write_text(CONFIG)
    add_vcan("can4")
    pack, client = ScriptedPack(), Client(9812)
    command = [
        Path(sys.executable).with_name("bmsd"),
        "run",
        "--config",
        tmp_path / "bmsd.toml",
        "--port",
        "9812",
    ]

    def reads(mood, current_a):
        pack.mood, pack.current_a = mood, current_a
        until(lambda: client.pack()["current_a"] == pytest.approx(current_a), every_s=0.5)

    def stays_quiet(seconds):
        count = len(pack.heard)
        time.sleep(seconds)
        return len(pack.heard) == count

    with answering(pack, "can4"), subprocess.Popen(command) as daemon:
        try:
            reads("slow", 10)
            reads("pending", 20)
            pack.mood = "refusing"
            until(lambda: "polling_hindered" in client.faults(), every_s=0.1)
            pack.mood = "asleep"
            until(lambda: "polling has stopped" in (client.pack()["reason"] or ""), every_s=0.5)
            assert stays_quiet(9)

            pack.mood = "prompt"
            send("can4", 0x123, b"\0")  # which only the filter of a sleeping poller lets through
            reads("prompt", -30)
            assert not client.faults()

            send("can4", 0x7DF, b"\2\1\0")
            until(lambda: "polling_hindered" in client.faults())
            assert stays_quiet(2)
        finally:
            daemon.terminate()
    assert {request for _, request in pack.requests} == {b"\x22\1\1"}
