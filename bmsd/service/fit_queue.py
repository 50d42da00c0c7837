"""Which packs may fit now. A fit holds up to a megabyte, and packs that start together fit together."""

from itertools import islice

from bmsd.service.pack import Pack

AT_ONCE = 100
LONGEST_TURN_S = 300  # a fit takes two minutes at most, unless a fault halts it


class FitQueue:
    """First come, first served. Of up to AT_ONCE packs, none ever waits."""

    def __init__(self, packs: list[Pack]) -> None:
        self._packs = packs
        self._had_s: dict[Pack, int] = {}  # of its turn, in the order of the queue

    def pass_second(self) -> None:
        had_s = self._had_s
        for pack in self._packs:
            if pack.fit_due and had_s.get(pack, 0) < LONGEST_TURN_S:
                had_s.setdefault(pack, 0)
            else:
                had_s.pop(pack, None)
        turns = set(islice(had_s, AT_ONCE))
        for pack in turns:
            had_s[pack] += 1
        for pack in self._packs:
            pack.defer_fit(len(turns) == AT_ONCE and pack not in turns)
