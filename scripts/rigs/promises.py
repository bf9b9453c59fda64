"""What the packets that the observer saw must have done, given the flows that were asked for."""

from collections.abc import Iterable, Iterator
from typing import Any

from scripts.rigs.observer import Kind, Sighting

Json = dict[str, Any]


class SoakError(AssertionError):
    pass


def takes(request: Json, kind: Kind, replies: bool = False) -> bool:
    """Whether a flow asked for this kind of packet, or for replies that look like it."""
    match, ends = request["match"], (kind.dst, kind.src) if replies else (kind.src, kind.dst)
    port_fits = "dst_port" not in match or (match["dst_port"] == kind.port and not replies)
    fits = (request["src"], request["dst"]) == ends and match["protocol"] in ("any", kind.protocol) and port_fits
    return fits and not (replies and kind.src == kind.dst)


def misdeeds(kind: Kind, sighting: Sighting, requests: Iterable[Json], types: dict[int, str]) -> Iterator[str]:
    """What must not happen even in the thick of it. `types` has each instance's, by its number."""
    chains = [
        request["chain"][:: -1 if replies else 1]
        for request in requests
        for replies in (False, True)
        if takes(request, kind, replies)
    ]
    for trip in sighting.trips.values():
        passed = [types.get(visit.instance) for visit in trip.visits]
        if trip.repeats:
            yield f"the {trip.role} of {kind} has looped or was duplicated: {passed}, {trip}"
        elif trip.reached and trip.role != "error":
            end, order = (kind.dst, passed) if trip.role == "question" else (kind.src, passed[::-1])
            if trip.reached != [end] or order not in chains:
                yield f"the {trip.role} of {kind} came through {passed}, and its flows ask for {chains}: {trip}"


def departures(
    sightings: dict[Kind, Sighting], requests: dict[str, Json], views: dict[str, Json], instances: Iterable[Json]
) -> Iterator[str]:
    """What must not happen once all has settled. `views` and `instances` are the controller's."""
    places = {each["id"]: (each["node"], each["number"]) for each in instances}
    for kind, sighting in sightings.items():
        owner = next((views[name] for name, request in requests.items() if takes(request, kind)), None)
        if owner is None:
            if sighting.arrived and not any(takes(each, kind, replies=True) for each in requests.values()):
                yield f"{kind} belongs to no flow, but arrives"
        elif owner["state"] == "active":
            planned = tuple(places.get(name) for name in owner["instances"])
            there, back = (
                {tuple(visit[:2] for visit in trip.visits) for trip in sighting.delivered(role)}
                for role in ("question", "answer")
            )
            if not sighting.answered or (there, back) != ({planned}, {planned[::-1]}):
                yield f"{kind} of the active {owner['id']} should pass {planned}, but: {sighting}"
