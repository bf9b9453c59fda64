"""One direction of an instance's service: a token bucket, and behind it the frames that wait.

Frames that keep to their flow's booked rate go first, by priority and then in order of arrival. The excess has a lane
for each flow, and gets what is left in proportion to the booked rates, by start-time fair queueing (Goyal, Vin and
Cheng, SIGCOMM 1996). Each lane has a virtual time, which a frame advances by its size over the flow's rate. The lane
whose virtual time is lowest goes next.
"""

from bisect import insort
from collections import deque
from collections.abc import Mapping
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from math import inf

from nf_containers.runtime.function import Verdict
from nf_containers.runtime.policer import Policer
from nf_containers.runtime.records import Record

Priorities = Mapping[int, Mapping[int, int]]  # by flow and position in its chain; 0 where there is none
_Frame = tuple[int, float, Verdict, Record]  # its size and arrival time come first

EXCESS = inf  # the priority of a frame that exceeds its flow's rate

# Nobody is policed until this much of the token bucket is used, which saves most frames the cost.
_CALM_SHARE = 0.25
# How much backlog one flow may cause. With bursts, little enough to leave the default bucket some tokens.
# Without, traffic is random, so it may be this share of the queue.
_MOST_BACKLOG_BYTES, _MOST_BACKLOG_SHARE = 40_000, 0.75


class _Lane:
    __slots__ = ("bytes", "frames", "virtual_s", "weight")

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.frames: deque[_Frame] = deque()
        self.bytes = 0
        self.virtual_s = 0.0


class FairQueue:
    def __init__(self, rate_mbps: float, queue_bytes: int) -> None:
        self.s_per_byte = 8 / (rate_mbps * 1e6)
        self.full_s = 0.0  # the token bucket, kept as the time at which it will be full again
        self.waiting = self.drops = 0
        self._limit_bytes = self.room_bytes = queue_bytes
        self._policer = Policer(self.s_per_byte)
        self._ranked: list[tuple[float, int, _Frame]] = []  # sorted, by priority and number of arrival
        self._arrivals = count()
        self._lanes: dict[int, _Lane] = {}  # emptied whenever no excess waits
        self._turns: list[tuple[float, int, _Lane]] = []  # a heap of the lanes that hold frames
        self._virtual_s = 0.0
        self.allow_bursts(0)
        self.book({}, {})

    def allow_bursts(self, burst_bytes: int) -> None:
        self.burst_s = burst_bytes * self.s_per_byte
        self._reserve_s = 0.0  # While excess empties the bucket, the other frames draw on a second one.
        self.calm_s = _CALM_SHARE * self.burst_s
        most_bytes = _MOST_BACKLOG_SHARE * self._limit_bytes
        self._policer.most_backlog_bytes = min(most_bytes, _MOST_BACKLOG_BYTES) if burst_bytes else most_bytes

    def book(self, rates_mbps: Mapping[int, float], priorities: Priorities) -> None:
        """Safe to call from another thread. A flow that is not listed counts as an average one."""
        weights = {flow: max(rate_mbps, 1e-9) for flow, rate_mbps in rates_mbps.items()}
        self._weights = weights, sum(weights.values()) / len(weights) if weights else 1.0
        self._priorities = {(flow, at): each for flow, visits in priorities.items() for at, each in visits.items()}
        self._policer.book(rates_mbps)
        for flow, lane in self._lanes.copy().items():
            lane.weight = weights.get(flow, lane.weight)

    def can_extend(self, flow: int, size: int) -> bool:
        """Whether the flow has excess waiting and there is room, so that `put` needs no other call before it."""
        lane = self._lanes.get(flow)
        return lane is not None and lane.bytes > 0 and size <= self.room_bytes

    def priority_of(self, flow: int, stage: int, size: int, now_s: float) -> float | None:
        """That with which a frame must wait, or None if it need not and has been charged for."""
        if (lane := self._lanes.get(flow)) and lane.frames:
            return EXCESS  # or it would overtake them
        full_s = (self.full_s if self.full_s > now_s else now_s) + size * self.s_per_byte
        debt_s = full_s - now_s if self.full_s > now_s else 0.0  # A full bucket passes a frame of any size.
        if not self.waiting and debt_s <= self.burst_s / 2:
            self._reserve_s = 0.0
        if self.waiting or full_s - now_s > self.calm_s:
            if not self._policer.passes(flow, stage, size, now_s):
                self._reserve_s = self.burst_s
                if self.waiting or debt_s > self.burst_s:
                    return EXCESS
            elif self._ranked or debt_s > self.burst_s + self._reserve_s:
                return self._priorities.get((flow, stage >> 1), 0)
        self.full_s = full_s
        return None

    def make_room(self, flow: int, size: int, priority: float) -> bool:
        """When full, drop excess, or else the frame that would be served last. False if that is this frame."""
        if size > self._limit_bytes:
            self.drops += 1
            return False
        while self.room_bytes < size:
            self.drops += 1
            if self._turns:
                lane = self._lane_to_cut(flow, size, priority)
                if lane is None:
                    return False
                dropped_size, _, _, record = lane.frames.pop()
                lane.bytes -= dropped_size
                if not lane.frames:
                    self._turns = [turn for turn in self._turns if turn[2] is not lane]
                    heapify(self._turns)
            elif self._ranked[-1][0] > priority:
                dropped_size, _, _, record = self._ranked.pop()[2]
            else:
                return False
            record.queue_drops += 1
            self.room_bytes += dropped_size
            self.waiting -= 1
        return True

    def put(self, flow: int, size: int, priority: float, verdict: Verdict, record: Record, now_s: float) -> None:
        """There must be room. A frame that the function has dropped takes its turn too."""
        self.room_bytes -= size
        self.waiting += 1
        if priority != EXCESS:
            insort(self._ranked, (priority, next(self._arrivals), (size, now_s, verdict, record)))
            return
        lane = self._lanes.get(flow) or self._new_lane(flow)
        if not lane.frames:
            lane.virtual_s = max(lane.virtual_s, self._virtual_s)
            heappush(self._turns, (lane.virtual_s, flow, lane))
        lane.frames.append((size, now_s, verdict, record))
        lane.bytes += size

    def due_s(self) -> float:
        """When the next frame may leave. One must be waiting."""
        if self._ranked:
            slack_s = self.burst_s + self._reserve_s - self._ranked[0][2][0] * self.s_per_byte
        else:
            slack_s = self.burst_s - self._turns[0][2].frames[0][0] * self.s_per_byte
        return self.full_s - slack_s if slack_s > 0 else self.full_s

    def served_by(self, now_s: float) -> list[tuple[float, Verdict]]:
        """Take out the frames that are due, each with the time at which it was. A late call loses no capacity."""
        served: list[tuple[float, Verdict]] = []
        while self.waiting and (due_s := self.due_s() if self.burst_s else self.full_s) <= now_s:
            size, arrived_s, verdict, _ = self._ranked.pop(0)[2] if self._ranked else self._next_excess()
            served.append((due_s if due_s > arrived_s else arrived_s, verdict))
            self.full_s = (self.full_s if self.full_s > arrived_s else arrived_s) + size * self.s_per_byte
            self.room_bytes += size
            self.waiting -= 1
        return served

    def _next_excess(self) -> _Frame:
        self._virtual_s, flow, lane = self._turns[0]
        frame = lane.frames.popleft()
        lane.bytes -= frame[0]
        lane.virtual_s = self._virtual_s + frame[0] * 8e-6 / lane.weight
        if lane.frames:
            heapreplace(self._turns, (lane.virtual_s, flow, lane))
            return frame
        heappop(self._turns)
        self._policer.resume(flow, frame[1])
        if not self._turns:
            self._lanes.clear()
            self._virtual_s = 0.0
        return frame

    def _lane_to_cut(self, flow: int, size: int, priority: float) -> _Lane | None:
        """The one that has the most waiting for its rate, or None if the new frame would be at its end."""
        longest = max((lane for _, _, lane in self._turns), key=lambda lane: lane.bytes / lane.weight)
        own = self._lanes.get(flow) if priority == EXCESS else None
        if own and own.frames and (own.bytes + size) / own.weight > longest.bytes / longest.weight:
            return None
        if len(longest.frames) == 1:  # A slow flow's single frame is no backlog.
            longest = max((lane for _, _, lane in self._turns), key=lambda lane: len(lane.frames))
        return None if longest is own else longest

    def _new_lane(self, flow: int) -> _Lane:
        weights, average = self._weights
        lane = self._lanes[flow] = _Lane(weights.get(flow, average))
        return lane
