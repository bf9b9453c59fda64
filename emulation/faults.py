"""Carries out an `Event`. Scripts, subcommands, the prompt and a scenario's timed events all come through here."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from cluspr.client import Client
from cluspr.errors import ClusprError, InputError
from cluspr.traffic import LINK_SETTINGS, Event, event_faults
from emulation.controller_process import ControllerProcess
from emulation.network.datapaths.base import Datapath
from emulation.network.openflow_relay import OpenFlowRelay
from emulation.nfs.instances import Instances

Journal = list[tuple[float, Event]]  # each event with its time on the wall clock
_State = tuple[Event, ...]  # of one part of the network, as the events that would bring it about


class Faults:
    def __init__(
        self,
        datapath: Datapath,
        instances: Instances,
        client: Client,
        controller: ControllerProcess | None,
        relay: OpenFlowRelay,
    ) -> None:
        self._datapath, self._instances, self._client = datapath, instances, client
        self._controller, self._relay = controller, relay
        self._of_controller: _State = ()
        self._journals: dict[int, Journal] = {}
        self._controller_lock = threading.Lock()

    @property
    def controller_is_down(self) -> bool:
        """On purpose, so that its API will not answer."""
        return any(event.action != "disconnect-controller" for event in self._of_controller)

    @property
    def controller_is_away(self) -> bool:
        """Down or disconnected."""
        return bool(self._of_controller)

    @contextmanager
    def journal(self) -> Iterator[Journal]:
        """Fills with whatever happens during the block, whoever causes it."""
        journal: Journal = []
        self._journals[id(journal)] = journal
        try:
            yield journal
        finally:
            del self._journals[id(journal)]

    def apply(self, event: Event) -> None:
        """Now, whatever its `at_s`. Nodes may have short names."""
        event, now = self._resolved(event), time.time()
        self._carry_out(event)
        for journal in self._journals.copy().values():
            journal.append((now, event))

    def apply_for_now(self, event: Event) -> Callable[[], None]:
        """The same. Returns how to undo it, which leaves alone what somebody else has changed since."""
        event = self._resolved(event)
        before = self._states(event)
        self.apply(event)
        after = self._states(event)

        def undo() -> None:
            for was, became, now in zip(before, after, self._states(event), strict=True):
                for step in was if was != became == now else ():
                    self._carry_out(step)

        return undo

    def _resolved(self, event: Event) -> Event:
        datapath = self._datapath
        if isinstance(event.link, tuple | list) and len(event.link) == 2:
            event = replace(event, link=datapath.link_between(*event.link))
            datapath.shapes[event.link].changed(**event.link_settings)  # type: ignore[index]
        if event.node is not None:
            event = replace(event, node=datapath.known(event.node))
        for fault in event_faults(event, datapath.switches, set(map(frozenset, datapath.links))):
            raise InputError(fault)
        return event if event.instance is None else replace(event, instance=self._instances.id_for(event.instance))

    def _carry_out(self, event: Event) -> None:
        datapath = self._datapath
        match event.action, event.target:
            case "set-link", (a, b):
                datapath.set_link(a, b, both_ways=not event.one_way, **event.link_settings)
            case "cut-link", (a, b):
                datapath.cut_link(a, b, silent=bool(event.silent))
            case "restore-link", (a, b):
                datapath.restore_link(a, b)
            case "kill-instance", (instance,):
                self._instances.kill(instance)
            case "kill-switch", (node,):
                datapath.kill_switch(node)
            case "disconnect-switch", (node,):
                datapath.disconnect_switch(node)
            case "restore-switch", (node,):
                datapath.restore_switch(node)
            case "drain", (node,):
                self._answering().drain(node)
            case "undrain", (node,):
                self._answering().undrain(node)
            case _:
                with self._controller_lock:
                    self._befall_controller(event)

    def _befall_controller(self, event: Event) -> None:
        if event.action == "restore-controller":
            self._relay.resume()
            if self._controller:
                self._controller.thaw()
                self._controller.start()
            self._of_controller = ()
            return
        if event.action == "disconnect-controller":
            strike: Callable[[], None] = partial(self._relay.interrupt, silent=bool(event.silent))
        elif self._controller:
            strike = self._controller.kill if event.action == "kill-controller" else self._controller.freeze
        else:
            raise ClusprError("this testbed did not start its controller, and so cannot stop it")
        self._of_controller += (event,)  # first, so that nobody takes it for a crash
        strike()

    def _states(self, event: Event) -> list[_State]:
        """Of each part that such an event can change."""
        datapath = self._datapath
        match event.action, event.target:
            case "set-link", (a, b):
                return [
                    (Event(0, "set-link", ends, one_way=True, **{name: getattr(datapath.shapes[ends], name)}),)
                    for ends in ((a, b), (b, a))
                    for name in LINK_SETTINGS
                ]
            case _, (a, b):
                silent = datapath.cut_links.get(frozenset((a, b)))
                return [(Event(0, "restore-link" if silent is None else "cut-link", (a, b), silent=silent),)]
            case "kill-instance", _:
                return []
            case "drain" | "undrain", (node,):
                drained = any(each["node"] == node for each in self._answering().drains()["drains"])
                return [(Event(0, "drain" if drained else "undrain", node=node),)]
            case _, (node,):
                if node in datapath.dead_switches:
                    return [(Event(0, "kill-switch", node=node),)]
                away = [Event(0, "disconnect-switch", node=node)] * (node in datapath.disconnected)
                return [(Event(0, "restore-switch", node=node), *away)]
        return [(Event(0, "restore-controller"), *self._of_controller)]

    def _answering(self) -> Client:
        if self.controller_is_down:
            raise ClusprError("the controller is down, and only it can move flows")
        return self._client
