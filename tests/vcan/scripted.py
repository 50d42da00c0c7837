"""A Kona's BMS that only answers, and follows a script. It is written without any ISO-TP library."""

import struct

REQUEST_ID, REPLY_ID = 0x7E4, 0x7EC


class ScriptedPack:
    """`mood` is one of prompt, slow, pending, refusing and asleep."""

    def __init__(self):
        self.mood = "prompt"
        self.unknown = set()  # identifiers that it refuses in any mood
        self.current_a = 12.5
        self.heard = []  # the time and bytes of every frame from the tester
        self._due = []
        self._rest = b""

    @property
    def requests(self):
        return [(time_s, data[1 : 1 + data[0]]) for time_s, data in self.heard if data[0] < 8]

    def hear(self, time_s, data):
        self.heard.append((time_s, data))
        if self.mood == "asleep":
            return
        if data[0] == 0x30:
            for number, start in enumerate(range(0, len(self._rest), 7), 1):
                self._say(time_s + number / 200, bytes([0x20 | number & 15]) + self._rest[start : start + 7])
            self._rest = b""
        elif self.mood == "refusing" or data[3] in self.unknown:
            self._say(time_s, b"\3\x7f\x22" + (b"\x22" if self.mood == "refusing" else b"\x31"))
        else:
            if self.mood == "pending":
                self._say(time_s, b"\3\x7f\x22\x78")
            reply = self._reply(data[2:4])
            self._say(
                time_s + {"slow": 1.2, "pending": 2.5}.get(self.mood, 0),
                bytes([0x10, len(reply)]) + reply[:6],
            )
            self._rest = reply[6:]

    def frames_due(self, time_s):
        due = [data for at_s, data in self._due if at_s <= time_s]
        self._due = [entry for entry in self._due if entry[0] > time_s]
        return due

    def _say(self, time_s, data):
        self._due.append((time_s, data.ljust(8, b"\xaa")))

    def _reply(self, identifier):
        if identifier == b"\1\1":
            return b"\x62\1\1" + struct.pack(">4xB5xhHbb43x", 120, round(10 * self.current_a), 3724, 21, 19)
        return b"\x62" + identifier + bytes(4) + bytes([190] * 32)
