"""Ruin and recreate, with every capacity held. It runs when links are full or some flow has no place."""

import math

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper, kernel
from cluspr.algorithms.plus.kernels.bookings import Bookings, restore, total, withdraw
from cluspr.algorithms.plus.kernels.detours import insert
from cluspr.algorithms.plus.kernels.resources import is_overbooked
from cluspr.algorithms.plus.kernels.state import MISS_COST, draw
from cluspr.algorithms.plus.problem import SLACK


@kernel
def repair(bookings: Bookings, seed: int, work: int, temperature: float) -> None:
    """Try moves until `work` more is done. The first call admits the flows, in their slots if they fit."""
    np.random.seed(seed)
    meter, flows, journal = bookings.meter[0], bookings.flows, bookings.journal
    stop = meter.work + work
    for turn in range(2 * len(flows) if meter.move == 0 else 0):
        if flows[turn % len(flows)].hops < 0:
            insert(bookings, turn % len(flows), 1.0, math.inf, turn < len(flows))

    while meter.work < stop:
        meter.move, meter.touched = meter.move + 1, 0
        meter.work += 50
        allowed = total(bookings) - temperature * math.log(1.0 - np.random.random())
        rejected, opening = meter.rejected, 2 * MISS_COST * np.random.random() ** 4
        target = _choose(bookings, draw(3))
        withdraw(bookings, target)
        if draw(4) == 0:
            _clear_instances(bookings)
        forcing = 2 * MISS_COST * np.random.random() ** 2 + 0.01 if draw(8) else math.inf
        if meter.least_forcing:
            # Prices in money are far below a miss, which delay must be able to outweigh.
            forcing *= meter.least_forcing ** np.random.random()
            meter.haste = 0.0 if draw(2) else 1e7 ** np.random.random()
        insert(bookings, target, opening, forcing, meter.move < 0)
        _make_room(bookings, target)
        haste, meter.haste = meter.haste, 0.0

        # The displaced go back in random order, and then rejected flows try the room that is left.
        displaced, lost = meter.touched, 0
        for entry in range(displaced + 3):
            if entry < displaced:
                other = entry + draw(displaced - entry)
                journal[entry], journal[other] = journal[other], journal[entry]
            number = journal[entry] if entry < displaced else _choose(bookings, any_int(0))
            if flows[number].hops < 0:
                withdraw(bookings, number)
                # One that would be late may try again in haste.
                for attempt in range(2):
                    meter.haste = attempt * 1e7
                    insert(bookings, number, opening, math.inf, meter.move < 0)
                    flow = flows[number]
                    if attempt or not (haste and flow.hops >= 0 and flow.delay_ms > flow.limit_ms):
                        break
                    withdraw(bookings, number)
                meter.haste = 0.0
                lost += flows[number].hops < 0 and flows[number].saved_hops >= 0
                if lost > (3 if rejected else 0):
                    break
        if total(bookings) > allowed:
            restore(bookings)


@helper
def _choose(bookings: Bookings, wish: int) -> int:
    """A rejected flow (wish 0), a missed one (1) or any (2), and any if there is no such flow."""
    flows = bookings.flows
    number = draw(len(flows))
    for _ in range(0 if wish == 2 or (wish == 0 and bookings.meter[0].rejected == 0) else len(flows)):
        flow = flows[number]
        if flow.hops < 0 or (wish == 1 and flow.delay_ms > flow.limit_ms):
            break
        number = draw(len(flows))
        bookings.meter[0].work += 1
    return number


@helper
def _clear_instances(bookings: Bookings) -> None:
    """Withdraw the flows of one or two instances, so that these can close or open elsewhere.

    Where servers have a price, it may be those of all the instances on a node.
    """
    stages, slots = bookings.stages, bookings.slots
    for _ in range(1 + draw(2) if len(stages) else 0):
        slot = stages[draw(len(stages))].slot
        whole_node = bookings.meter[0].server_price > 0 and draw(4) == 0
        if whole_node:
            # The emptier nodes are the likelier to close.
            for _ in range(draw(8)):
                other = stages[draw(len(stages))].slot
                if slot < 0 or (other >= 0 and _neighbours(bookings, other) < _neighbours(bookings, slot)):
                    slot = other
        if slot >= 0 and slots[slot].users * np.random.random() ** 0.5 < (12 if whole_node else 6):
            bookings.meter[0].work += len(stages) // 2
            for position in range(len(stages)):
                used = stages[position].slot
                is_cleared = used == slot or (whole_node and used >= 0 and slots[used].node == slots[slot].node)
                if is_cleared and bookings.flows[stages[position].flow].hops >= 0:
                    withdraw(bookings, stages[position].flow)


@helper
def _neighbours(bookings: Bookings, slot: int) -> int:
    return bookings.nodes[bookings.slots[slot].node].instances


@helper
def _make_room(bookings: Bookings, target: int) -> None:
    """Withdraw other flows from the links, instances and nodes that the target overloads, or else the target."""
    flows, flow = bookings.flows, bookings.flows[target]
    for need in range(flow.hops + flow.end - flow.first if flow.hops >= 0 else 0):
        is_link = need < flow.hops
        wanted = bookings.paths[target, need] if is_link else bookings.stages[flow.first + need - flow.hops].slot
        number = draw(len(flows))
        for tried in range(len(flows) + 1):
            is_full = (bookings.arcs[wanted].free_mbps if is_link else bookings.slots[wanted].free_mbps) < -SLACK
            if not is_full and (is_link or not is_overbooked(bookings.resources, bookings.slots[wanted].node)):
                break
            if tried == len(flows):
                withdraw(bookings, target)
                return
            number = (number + 1) % len(flows)
            other, shares = flows[number], False
            if other.hops >= 0 and number != target:
                bookings.meter[0].work += 3
                for part in range(other.hops if is_link else other.end - other.first):
                    used = bookings.paths[number, part] if is_link else bookings.stages[other.first + part].slot
                    shares |= used == wanted or (is_link and used == bookings.arcs[wanted].twin)
                    shares |= not is_full and bookings.slots[used].node == bookings.slots[wanted].node
                if shares:
                    withdraw(bookings, number)
