"""The processes that the live benchmarks start: `python -m tests.benchmarks.live_peers ROLE ARGUMENTS`."""

import asyncio
import contextlib
import itertools
import os
import socket
import sys
import time


def daemon(descriptor, *arguments):
    """The real command, with a local socket in place of the CAN one."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # `main` does, but here numpy is imported before it
    from bmsd.canbus.link import socketcan
    from bmsd.cli import main

    socketcan.open_socket = lambda *_: socket.socket(fileno=int(descriptor))
    main(list(arguments))


def notifier(descriptor, dbc):
    """The baseline: python-can's SocketCAN read path, its asyncio Notifier, and cantools. It only decodes."""
    import can
    import cantools
    from can.interfaces.socketcan import SocketcanBus, constants

    class LocalBus(SocketcanBus):
        def __init__(self):
            self.socket, self.channel, self._is_filtered = socket.socket(fileno=int(descriptor)), "can0", True
            self.socket.setsockopt(socket.SOL_SOCKET, constants.SO_TIMESTAMPNS, 1)

    database = cantools.database.load_file(dbc, strict=False)

    def decode(frame):
        with contextlib.suppress(cantools.database.DecodeError):
            database.decode_message(frame.arbitration_id, frame.data, decode_choices=False)

    async def listen():
        can.Notifier(LocalBus(), [decode], loop=asyncio.get_running_loop())
        print("ready", flush=True)
        await asyncio.Event().wait()

    asyncio.run(listen())


def clients(port, count, seconds):
    """Each asks again as soon as it is answered. Prints the number of answers."""
    paths = ("/api/v1/packs", "/metrics", "/api/v1/packs/main", "/healthz", "/api/v1/packs/main/history")

    async def client(first):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(port))
        for answers, path in enumerate(itertools.islice(itertools.cycle(paths), first, None)):
            if time.monotonic() > end_s:
                writer.close()
                return answers
            writer.write(f"GET {path} HTTP/1.1\r\nHost: bmsd\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(head.partition(b"content-length: ")[2].split()[0]))
        raise AssertionError

    async def ask():
        print(sum(await asyncio.gather(*map(client, range(int(count))))))

    end_s = time.monotonic() + float(seconds)
    asyncio.run(ask())


if __name__ == "__main__":
    {"daemon": daemon, "notifier": notifier, "clients": clients}[sys.argv[1]](*sys.argv[2:])
