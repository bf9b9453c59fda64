"""One direction of an instance's service: a token bucket, and behind it a queue for each flow.

Flows that wait are served in proportion to their booked rates, by start-time fair queueing (Goyal, Vin and Cheng,
SIGCOMM 1996). Each flow has a virtual time, which serving a frame advances by the time that the frame would take at
the flow's share of the rate. The flow whose virtual time is lowest goes next.
"""

from collections import deque
from collections.abc import Mapping
from heapq import heapify, heappop, heappush, heapreplace

from nf_containers.runtime.function import Verdict
from nf_containers.runtime.records import Record

# How far a flow may run ahead of its share and still count as within it: this long, or two frames if that is longer.
_JITTER_S = 0.02


class _Lane:
    """What one flow has waiting: each frame's size, arrival time, verdict and record."""

    __slots__ = ("bytes", "frames", "virtual_s", "weight")

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.frames: deque[tuple[int, float, Verdict, Record]] = deque()
        self.bytes = 0
        self.virtual_s = 0.0


class FairQueue:
    def __init__(self, rate_mbps: float, queue_bytes: int) -> None:
        self.s_per_byte = 8 / (rate_mbps * 1e6)
        self.burst_s = 0.0
        self.full_s = 0.0  # the token bucket, kept as the time at which it will be full again
        self.waiting = self.drops = 0
        self._limit_bytes = self._room_bytes = queue_bytes
        self._lanes: dict[int, _Lane] = {}  # emptied whenever nothing waits
        self._turns: list[tuple[float, int, _Lane]] = []  # a heap of the lanes that hold frames
        self._virtual_s = self._updated_s = self._unbooked_weight = 0.0
        self.book({})

    def book(self, rates_mbps: Mapping[int, float]) -> None:
        """Safe to call from another thread. A flow that is not listed counts as an average one."""
        weights = {flow: max(rate_mbps, 1e-9) for flow, rate_mbps in rates_mbps.items()}
        total = sum(weights.values())
        self._booking = weights, total, total / len(weights) if weights else 1.0
        for flow, lane in self._lanes.copy().items():
            lane.weight = weights.get(flow, lane.weight)

    def can_extend(self, flow: int, size: int) -> bool:
        """Whether the flow has frames waiting and there is room, so that `put` needs no other call before it."""
        lane = self._lanes.get(flow)
        return lane is not None and lane.bytes > 0 and size <= self._room_bytes

    def serves_at_once(self, flow: int, size: int, now_s: float) -> bool:
        """Whether a frame need not wait. If so, it has been charged for."""
        cost_s = size * self.s_per_byte
        full_s = max(self.full_s, now_s) + cost_s
        if not self.waiting:
            if self.full_s > now_s and full_s - now_s > self.burst_s:
                return False
        else:
            # Those that wait have emptied the bucket. A flow within its share draws on a reserve of the same size.
            self._virtual_s += now_s - self._updated_s
            self._updated_s = now_s
            lane = self._lanes.get(flow) or self._new_lane(flow)
            if lane.frames or full_s - now_s > 2 * self.burst_s:
                return False
            share_s = cost_s * max((self._booking[1] + self._unbooked_weight) / lane.weight, 1.0)
            if lane.virtual_s - self._virtual_s > max(_JITTER_S, 2 * share_s):
                return False
            lane.virtual_s = max(lane.virtual_s, self._virtual_s) + share_s
        self.full_s = full_s
        return True

    def make_room(self, flow: int, size: int) -> bool:
        """When full, drop from the flow that has the most waiting for its rate. False if that is this frame."""
        if size > self._limit_bytes:
            self.drops += 1
            return False
        while self._room_bytes < size:
            own = self._lanes.get(flow) or self._new_lane(flow)
            longest = max((lane for _, _, lane in self._turns), key=lambda lane: lane.bytes / lane.weight)
            self.drops += 1
            # A slow flow's single frame is no backlog.
            if longest is own or (own.frames and (own.bytes + size) / own.weight > longest.bytes / longest.weight):
                return False
            if len(longest.frames) == 1:
                longest = max((lane for _, _, lane in self._turns), key=lambda lane: len(lane.frames))
                if longest is own:
                    return False
            dropped_size, _, _, record = longest.frames.pop()
            record.queue_drops += 1
            longest.bytes -= dropped_size
            self._room_bytes += dropped_size
            self.waiting -= 1
            if not longest.frames:
                self._turns = [turn for turn in self._turns if turn[2] is not longest]
                heapify(self._turns)
        return True

    def put(self, flow: int, size: int, verdict: Verdict, record: Record, now_s: float) -> None:
        """Call `make_room` first. A frame that the function has dropped takes its turn too."""
        if not self.waiting:
            self._updated_s = now_s
        lane = self._lanes.get(flow) or self._new_lane(flow)
        if not lane.frames:
            lane.virtual_s = max(lane.virtual_s, self._virtual_s)
            heappush(self._turns, (lane.virtual_s, flow, lane))
        lane.frames.append((size, now_s, verdict, record))
        lane.bytes += size
        self._room_bytes -= size
        self.waiting += 1

    def due_s(self) -> float:
        """When the next frame may leave. One must be waiting."""
        slack_s = self.burst_s - self._turns[0][2].frames[0][0] * self.s_per_byte
        return self.full_s - slack_s if slack_s > 0 else self.full_s

    def served_by(self, now_s: float) -> list[tuple[float, Verdict]]:
        """Take out the frames that are due, each with the time at which it was. A late call loses no capacity."""
        served: list[tuple[float, Verdict]] = []
        turns, full_s, virtual_s = self._turns, self.full_s, 0.0
        total_weight = self._booking[1] + self._unbooked_weight
        while turns:
            _, flow, lane = turns[0]
            size, arrived_s, verdict, _ = lane.frames[0]
            cost_s = size * self.s_per_byte
            slack_s = self.burst_s - cost_s
            due_s = full_s - slack_s if slack_s > 0 else full_s
            if due_s > now_s:
                break
            served.append((due_s if due_s > arrived_s else arrived_s, verdict))
            full_s = (full_s if full_s > arrived_s else arrived_s) + cost_s
            virtual_s = lane.virtual_s
            lane.virtual_s += cost_s * total_weight / lane.weight if total_weight > lane.weight else cost_s
            lane.frames.popleft()
            lane.bytes -= size
            self._room_bytes += size
            if lane.frames:
                heapreplace(turns, (lane.virtual_s, flow, lane))
            else:
                heappop(turns)
        self.full_s = full_s
        self.waiting -= len(served)
        self._virtual_s, self._updated_s = max(self._virtual_s + now_s - self._updated_s, virtual_s), now_s
        if not turns:
            self._lanes.clear()
            self._virtual_s = self._unbooked_weight = 0.0
        return served

    def _new_lane(self, flow: int) -> _Lane:
        weights, _, average = self._booking
        if flow not in weights:
            self._unbooked_weight += average
        lane = self._lanes[flow] = _Lane(weights.get(flow, average))
        return lane
