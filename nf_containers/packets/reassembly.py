"""Two bounded views of one direction of a TCP stream, whose segments may come late, twice or overlapping."""

from nf_containers.packets.packet import unwrap

MAX_RUNS = 64

# Bytes that have been seen without a gap: where they start and end, and the first and last few of them.
_Run = tuple[int, int, bytes, bytes]


class Seams:
    """Gives each byte once, with the `margin` bytes on either side that are known so far.

    That is enough to find every string of up to margin + 1 bytes as soon as its last missing byte arrives, in any
    order of arrival. No segment is buffered, and a gap that never fills hides nothing around it.
    """

    __slots__ = ("_margin", "_runs")

    def __init__(self, margin: int) -> None:
        self._margin = max(margin, 1)
        self._runs: list[_Run] = []

    def widen(self, margin: int) -> None:
        """For longer strings from now on."""
        self._margin = max(self._margin, margin)

    def add(self, seq: int, data: bytes) -> list[tuple[bytes, bytes, bytes]]:
        """(before, new, after) for each stretch of `data` that has not been seen."""
        start, gaps = self._gaps(seq, len(data))
        stretches = [self._fill(low, high, data[low - start : high - start]) for low, high in gaps]
        del self._runs[:-MAX_RUNS]
        return stretches

    def skip(self, seq: int, size: int) -> None:
        """Count bytes as seen that are known to be no part of any string."""
        for low, high in self._gaps(seq, size)[1]:
            self._fill(low, high, b"")
        del self._runs[:-MAX_RUNS]

    def _gaps(self, seq: int, size: int) -> tuple[int, list[tuple[int, int]]]:
        start = unwrap(seq, self._runs[-1][1]) if self._runs else seq
        at, end = start, start + size
        gaps = []
        for run_start, run_end, _, _ in self._runs:
            if at < min(run_start, end):
                gaps.append((at, min(run_start, end)))
            at = max(at, run_end)
        if at < end:
            gaps.append((at, end))
        return start, gaps

    def _fill(self, start: int, end: int, new: bytes) -> tuple[bytes, bytes, bytes]:
        runs, margin = self._runs, self._margin
        index = sum(run[1] <= start for run in runs)
        head = before = after = tail = b""
        low, high = start, end
        if index < len(runs) and runs[index][0] == end:
            _, end, after, tail = runs.pop(index)
        if index and runs[index - 1][1] == start:
            index -= 1
            start, _, head, before = runs.pop(index)
        # A run's head or tail stops short at bytes that were skipped, and nothing may be joined on across those.
        if new and len(head) == low - start:
            head = (head + new[:margin] + after)[:margin]
        if new and len(tail) == end - high:
            tail = (before + new[-margin:] + tail)[-margin:]
        runs.insert(index, (start, end, head, tail))
        return before, new, after


class Opening:
    """The first `limit` bytes of a stream, as far as they have come without a gap."""

    __slots__ = ("_early", "_limit", "_start", "data")

    def __init__(self, first_seq: int, limit: int) -> None:
        self.data = b""
        self._start = first_seq
        self._limit = limit
        self._early: dict[int, bytes] = {}

    def add(self, seq: int, data: bytes) -> None:
        offset = unwrap(seq, self._start) - self._start
        if offset < self._limit and len(data) > len(self._early.get(offset, b"")):
            self._early[offset] = data[: self._limit - offset]
        for offset in sorted(self._early):
            if offset <= len(self.data):
                self.data += self._early.pop(offset)[len(self.data) - offset :]
        if sum(map(len, self._early.values())) > self._limit:
            self._early.clear()
