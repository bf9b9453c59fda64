"""Two bounded views of one direction of a TCP stream, whose segments may come late, twice or overlapping."""

from nf_containers.packets.packet import unwrap

MAX_RUNS = 64


class _Run:
    """Bytes that have been seen without a gap. Only the two edges are kept."""

    __slots__ = ("end", "head", "start", "tail")

    def __init__(self, start: int, end: int, head: bytes, tail: bytes) -> None:
        self.start, self.end, self.head, self.tail = start, end, head, tail


class Seams:
    """Gives each byte once, with the `margin` bytes on either side that are known so far.

    That is enough to find every string of up to margin + 1 bytes as soon as its last missing byte arrives, in any
    order of arrival. No segment is buffered, and a gap that never fills hides nothing around it.
    """

    __slots__ = ("_margin", "_runs")

    def __init__(self, margin: int) -> None:
        self._margin = max(margin, 1)
        self._runs: list[_Run] = []

    def add(self, seq: int, data: bytes) -> list[tuple[bytes, bytes, bytes]]:
        """(before, new, after) for each stretch of `data` that has not been seen."""
        start = unwrap(seq, self._runs[-1].end) if self._runs else seq
        at, end = start, start + len(data)
        gaps = []
        for run in self._runs:
            if at < min(run.start, end):
                gaps.append((at, min(run.start, end)))
            at = max(at, run.end)
        if at < end:
            gaps.append((at, end))
        stretches = [self._fill(low, data[low - start : high - start]) for low, high in gaps]
        del self._runs[:-MAX_RUNS]
        return stretches

    def _fill(self, start: int, new: bytes) -> tuple[bytes, bytes, bytes]:
        runs, margin, end = self._runs, self._margin, start + len(new)
        index = sum(run.end <= start for run in runs)
        right = runs.pop(index) if index < len(runs) and runs[index].start == end else _Run(end, end, b"", b"")
        if index and runs[index - 1].end == start:
            left = runs[index - 1]
        else:
            left = _Run(start, start, b"", b"")
            runs.insert(index, left)
        before = left.tail
        left.head = (left.head + new[:margin] + right.head)[:margin]
        left.tail = (before + new[-margin:] + right.tail)[-margin:]
        left.end = right.end
        return before, new, right.head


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
