"""python-can's drivers: slcan and serial on a pseudo-terminal, socketcand on loopback, and their options."""

import contextlib
import os
import re
import select
import socket
import struct
import sys
import termios
import threading

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.link import adapters
from bmsd.canbus.link import bus as link_bus
from bmsd.canbus.link.adapters.slcan import parse
from bmsd.canbus.link.base import Outgoing
from bmsd.canbus.link.clock import Clock
from bmsd.config import PackConfig, load_config
from bmsd.errors import InputError
from bmsd.service.assembly import assemble
from tests.service.rig import free_port, until, write_config

INPUT = struct.pack("<iI", 100_000, 5_000_000)
LINE = b"t1008" + INPUT.hex().upper().encode() + b"\r"
QUICK = {"sleep_after_open": 0}


def pack_on(interface, channel, **keys):
    return PackConfig(name="main", model="nmc-48v", interface=interface, channel=channel, **keys)


class Opened:
    def __init__(self, pack):
        self.clock, self.decoder = Clock(), PackDecoder(pack)
        self.link = link_bus.python_can_link(pack, self.clock)
        self.link.add_decoder(self.decoder)

    def until(self, condition):
        until(lambda: self.link.poll(self.clock.now()) or condition(), 30)

    def accepts(self, count):
        self.until(lambda: self.decoder.counts["accepted"] >= count)
        assert {outcome: n for outcome, n in self.decoder.counts.items() if n} == {"accepted": count}


@pytest.fixture
def opened(monkeypatch):
    monkeypatch.setattr(link_bus, "_SEND_WITHIN_S", 30)
    monkeypatch.setattr(link_bus, "_REOPEN_S", 0.05)
    with contextlib.ExitStack() as stack:

        def open_link(*place, expect_up=True, **keys):
            rig = Opened(pack_on(*place, **keys))
            stack.callback(rig.link.close)
            rig.until(lambda: not expect_up or rig.link.fault is None)
            return rig

        yield open_link


@pytest.fixture
def terminal():
    """The adapter's end, and the name of the port."""
    ours, theirs = os.openpty()
    with open(ours, "r+b", buffering=0) as adapter:  # noqa: PTH123
        yield adapter, os.ttyname(theirs)
    os.close(theirs)


def read_until(adapter, ending):
    heard = b""
    while not heard.endswith(ending):
        assert select.select([adapter], [], [], 30)[0], heard
        heard += adapter.read(1)
    return heard


GARBLED = {
    "not hexadecimal": LINE.replace(b"A", b"G"),
    "not text": LINE.replace(b"A", b"\xff"),
    "cut short": b"t10\r",
    "two digits lost": LINE[:7] + LINE[9:],
    "one digit gained": LINE[:7] + b"0" + LINE[7:],
    "start lost": LINE[1:],
    "end lost": LINE[:-4],
    "impossible length": b"t1009" + b"00" * 12 + b"\r",
    "impossible identifier": b"t9000\r",
    "noise": b"\0\xfe\x80\r",
}


def test_a_garbled_line_costs_that_line_and_is_counted(opened, terminal):
    adapter, port = terminal
    rig = opened("slcan", port, options=QUICK)
    opened_s = rig.link.opened_s
    adapter.write(b"\r\az\rZ\r")  # answers to commands
    adapter.write(b"".join(LINE + damaged + LINE for damaged in GARBLED.values()))
    rig.accepts(2 * len(GARBLED))
    assert rig.link.errors["garbled"] == len(GARBLED)
    assert (rig.link.fault, rig.link.opened_s) == (None, opened_s)


def test_nothing_but_noise_is_a_fault(opened, terminal, monkeypatch):
    adapter, port = terminal
    monkeypatch.setattr(link_bus, "_REOPEN_S", 30)
    rig = opened("slcan", port, options=QUICK)
    adapter.write(b"\xf8\x80\r" * 101)  # as at a wrong baud rate
    rig.until(lambda: rig.link.fault)
    assert "a garbled line" in rig.link.fault


@given(st.data())
def test_every_line_that_python_can_writes_is_read_back(data):
    is_extended, is_fd, flag = (data.draw(st.booleans()) for _ in range(3))
    length = data.draw(st.sampled_from(can.util.CAN_FD_DLC[: None if is_fd else 9]))
    message = can.Message(
        arbitration_id=data.draw(st.integers(0, 0x1FFFFFFF if is_extended else 0x7FF)),
        is_extended_id=is_extended,
        is_fd=is_fd,
        bitrate_switch=is_fd and flag,
        is_remote_frame=flag and not is_fd,
        dlc=length,
        data=data.draw(st.binary(min_size=length, max_size=length)),
    )
    with can.Bus("loop://", "slcan", ignore_config=True, **QUICK) as bus:
        bus.flush()
        bus.send(message)
        bus.serialPortOrig.timeout = 5  # python-can's 1 ms cuts the line short on a busy machine
        line = bus.serialPortOrig.read_until(b"\r")[:-1]
    assert parse(line + data.draw(st.sampled_from([b"", b"EA5F"]))).equals(message, None)


def test_the_baud_rate_and_both_bit_rates_reach_the_adapter(opened, terminal):
    adapter, port = terminal
    options = QUICK | {"tty_baudrate": 921_600, "data_bitrate": 2_000_000}
    rig = opened("slcan", port, bitrate=500_000, fd=True, options=options)
    assert termios.tcgetattr(adapter)[4] == termios.B921600
    rig.link.send(0, Outgoing(0x6F0, bytes(12), True, lambda _: None))
    assert read_until(adapter, b"b6F09" + b"00" * 12 + b"\r").startswith(b"C\rS6\rY2\rO\r")


def test_an_unplugged_serial_adapter_is_a_fault_at_once(opened, terminal):
    adapter, port = terminal
    rig = opened("slcan", port, options=QUICK)
    adapter.close()
    rig.until(lambda: rig.link.fault)
    assert not rig.link.errors.total()


def test_a_bad_frame_of_another_serial_driver_costs_only_itself(opened, terminal):
    adapter, port = terminal
    rig = opened("serial", port, options={"baudrate": 57_600})
    frame = struct.pack("<BIBI8sB", 0xAA, 0, 8, 0x100, INPUT, 0xBB)
    adapter.write(frame + frame[:-1] + b"\0" + frame + frame[:5] + b"\x63" + frame)
    rig.accepts(3)
    assert rig.link.errors["garbled"] == 2


def serve_socketcand(listener, clients):
    """The handshake of socketcand's raw mode, with a frame on the heels of its last answer."""
    frame = f"< frame 100 1.5 {INPUT.hex().upper()} >".encode()
    with contextlib.suppress(OSError):
        while client := listener.accept()[0]:
            with contextlib.suppress(OSError):
                client.sendall(b"< hi >")
                if client.recv(99) == b"< open can3 >":
                    client.sendall(b"< ok >")
                    assert client.recv(99) == b"< rawmode >"
                    clients.append(client)
                    client.sendall(b"< ok >" + frame)
                    continue
            client.close()


def test_socketcand_is_waited_for_and_found_again(opened):
    port, clients = free_port(), []
    rig = opened("socketcand", "can3", options={"host": "127.0.0.1", "port": port}, expect_up=False)
    rig.until(lambda: "refused" in rig.link.fault)
    assert rig.link.channel == f"can3@127.0.0.1:{port}"
    with socket.create_server(("127.0.0.1", port)) as listener:
        threading.Thread(target=serve_socketcand, args=(listener, clients), daemon=True).start()
        rig.accepts(1)
        rig.link.send(0, Outgoing(0x6F0, b"\1\xab", False, lambda _: None))
        assert clients[0].recv(99) == b"< send 6F0 2 1 ab >"
        clients[0].close()
        rig.accepts(2)
        clients[1].close()
        listener.shutdown(socket.SHUT_RDWR)


def test_a_timing_table_becomes_python_cans_own_type(terminal):
    adapter, port = terminal
    timing = {"f_clock": 8_000_000, "brp": 1, "tseg1": 13, "tseg2": 2, "sjw": 1}
    with adapters.open_bus(pack_on("slcan", port, options=QUICK | {"timing": timing}), fd=False):
        assert read_until(adapter, b"O\r") == b"C\rs001C\rO\r"


@pytest.mark.parametrize(
    ("interface", "options", "cause"),
    [
        ("socketcand", "{}", "socketcand needs host and port"),
        ("socketcand", '{ host = "127.0.0.1", port = "1" }', "port must be of type int, not '1'"),
        ("slcan", "{ baudrate = 9600 }", "no option 'baudrate'; did you mean 'tty_baudrate'?"),
        ("slcan", "{ timing = { brp = 1 } }", "options: timing: "),
        ("slcan", "{ timing = 1 }", "options: timing: "),
        ("slcan", "{ bitrate = 1 }", "bitrate belongs under [[pack]]"),
        ("socketcan", "{ data_bitrate = 1 }", "socketcan takes no options"),
    ],
)
def test_bad_options_are_named(tmp_path, interface, options, cause):
    text = f'[[pack]]\nname = "a"\nmodel = "nmc"\ninterface = "{interface}"\noptions = {options}'
    with pytest.raises(InputError, match=rf"bmsd.toml: pack 'a': .*{re.escape(cause)}"):
        adapters.check_interface(load_config(write_config(tmp_path, text)).pack(None))


@pytest.mark.parametrize(
    ("interface", "module", "advice"),
    [
        ("slcan", "serial", 'the package pyserial: run `pip install ".[serial]"`'),
        ("gs_usb", "gs_usb", 'the package gs-usb: run `pip install ".[gs-usb]"`'),
        ("neovi", "ics", "run `pip install python-ics`"),
    ],
)
def test_a_missing_driver_package_is_named(monkeypatch, interface, module, advice):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(advice)):
        adapters.check_interface(pack_on(interface, "0"))


def test_two_servers_with_one_channel_name_are_two_links(tmp_path):
    def links(*options):
        pack = '[[pack]]\nname = "p{0}"\nmodel = "nmc"\ninterface = "socketcand"\noutput_id = {0}\n'
        text = "".join(f"{pack.format(n)}options = {{ {each} }}\n" for n, each in enumerate(options))
        return [link.channel for link in assemble(load_config(write_config(tmp_path, text))).links]

    one, other = 'host = "127.0.0.1", port = 1', 'host = "127.0.0.1", port = 2'
    assert links(one, other, one) == ["can0@127.0.0.1:1", "can0@127.0.0.1:2"]
    with pytest.raises(InputError, match="pack 'p1': options: differ from those of pack 'p0'"):
        links(one, f"{one}, tcp_tune = true")
