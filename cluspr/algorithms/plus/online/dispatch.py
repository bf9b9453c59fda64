"""Books one flow on its cheapest route, once other flows have made room if need be."""

from collections.abc import Callable, Collection
from contextlib import suppress

from cluspr.algorithms.common.admission import admit_anywhere, best_walk
from cluspr.algorithms.common.obstacles import shortages
from cluspr.algorithms.plus.online.quotes import Pool, Quote, Quoter, Standing
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow, Route, route_delay_ms

_ATTEMPTS = 4

# Tries to free this rate on an instance of the pool, for this flow, and says whether it did.
MakeRoom = Callable[[Pool, Flow], bool]


def admit(quoter: Quoter, flow: Flow, allocation: Allocation, make_room: MakeRoom | None) -> None:
    """Admit a flow that has no `obstacle`, or reject it with a reason."""

    def is_worth_it(quote: Quote) -> bool:
        if quote.refusal:
            refusals.append(quote.refusal)
        return not quote.refusal

    refusals: list[str] = []
    if book(quoter, flow, allocation, make_room, suits=is_worth_it):
        return
    if refusals:
        allocation.reject(flow, refusals[0])
        return
    if not quoter.queues:
        admit_anywhere(flow, allocation)  # It knows the ways round full links.
        return
    try:
        best_walk(flow, allocation)
    except CapacityError as error:
        allocation.reject(flow, str(error))
        return
    reason = f"every route with room would fill an instance or a link beyond {quoter.fullest:.0%}"
    if flow.strict:
        reason = (
            f"with waiting counted, no route keeps its strict bound of {flow.max_delay_ms:g} ms and those of others"
        )
        reason += next(filter(None, (shortages(flow, name, allocation) for name in flow.chain)), "")
    elif any(other.strict for other in allocation.flows.values()):
        reason += ", or make a strict flow wait too long"
    allocation.reject(flow, reason)


def book(
    quoter: Quoter,
    flow: Flow,
    allocation: Allocation,
    make_room: MakeRoom | None = None,
    barred: Collection[Pool] = (),
    suits: Callable[[Quote], bool] = lambda quote: True,
) -> bool:
    """Admit the flow, or move it if it runs. False if it has no route, or the cheapest does not suit."""
    barred, unyielding = set(barred), set[Pool]()
    for _ in range(_ATTEMPTS + (len(flow.chain) if make_room else 0)):
        if not (quote := quoter.quote(flow, allocation, barred, unyielding if make_room else None)) or not suits(quote):
            return False
        if make_room and quote.full:
            is_worth_it = quote.standing != Standing.FAR and links_have_room(flow, quote, allocation)
            if not (is_worth_it and make_room(quote.full[0], flow)):
                unyielding.add(quote.full[0])
        elif not links_have_room(flow, quote, allocation):
            return False
        elif _take(quoter, flow, quote, allocation):
            return True
        elif quote.pools:
            # Stages are priced one by one, but may together be too much for a strict flow.
            barred.add(quote.pools[-1])
    return bool(make_room) and book(quoter, flow, allocation, None, barred, suits)


def links_have_room(flow: Flow, quote: Quote, allocation: Allocation) -> bool:
    if allocation.full_link(quote.path, flow.rate_mbps) is None:
        return True
    with allocation.lifted(flow.id):
        return allocation.full_link(quote.path, flow.rate_mbps) is None


def _take(quoter: Quoter, flow: Flow, quote: Quote, allocation: Allocation) -> bool:
    servers: list[str] = []
    opened: list[str] = []
    with suppress(CapacityError):
        with allocation.lifted(flow.id):
            for stage, (server, pool) in enumerate(zip(quote.servers, quote.pools, strict=True)):
                if server == stage:
                    opened.append(server := allocation.open(*pool).id)
                servers.append(servers[server] if isinstance(server, int) else server)
        if not _is_too_much_for_strict_flows(quoter, flow, servers, quote, allocation):
            if flow.id in allocation.routes:
                allocation.move(flow.id, servers, quote.path, quote.priorities if quoter.queues else None)
            else:
                allocation.admit(flow, servers, quote.path, quote.priorities)
            quoter.follow(allocation)
            return True
    allocation.close_idle(opened)
    return False


def _is_too_much_for_strict_flows(
    quoter: Quoter, flow: Flow, servers: list[str], quote: Quote, allocation: Allocation
) -> bool:
    if not (quoter.queues and (flow.strict or quoter.queues.has_strict_flows)):
        return False
    quoter.follow(allocation)
    delay_ms = route_delay_ms(quote.path, flow.chain, allocation.network.link_delay_ms, allocation.nf_types)
    route = Route(flow.id, tuple(servers), tuple(quote.path), delay_ms, priorities=tuple(quote.priorities))
    return bool(quoter.queues.would_be_late(flow, route, allocation))
