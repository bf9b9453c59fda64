"""The Ryu app: `ryu-manager controller/app.py`. It only carries events to the logic, and messages back."""

import errno
import gc
import logging
import os
import socket
import time
from functools import partial
from typing import Any

from cluspr.errors import ClusprError
from controller.api.server import serve
from controller.engine.process import EngineProcess
from controller.logic import Controller
from controller.network.messages import Disconnect, SwitchMessage
from controller.openflow import framework
from controller.openflow.channel import Channel, is_up, ofp, probe_sent_at
from controller.ryu_apps.links import discovery_rules
from controller.ryu_apps.web import share_port
from controller.service import Service
from controller.settings import Settings, address
from controller.state.store import Store

events = framework.load("controller.ofp_event")
handler = framework.load("controller.handler")
hub = framework.load("lib.hub")
App: Any = framework.app_class()

_log = logging.getLogger("controller")


def _listen(host: str, port: int, what: str, advice: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=socket.SOMAXCONN)
    except (OSError, OverflowError) as error:
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else str(error)
        stop = "Stop the program that has it, or choose" if code == errno.EADDRINUSE else "Choose"
        raise ClusprError(f"cannot listen on {address(host, port)} for {what}: {cause}. {stop} {advice}.") from None


class ClusprApp(App):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        framework.refuse_foreign_apps()
        self._settings = settings = Settings.from_environment()
        self._api = _listen(settings.host, settings.port, "the API", "another with CLUSPR_LISTEN=127.0.0.1:PORT")
        self._openflow = _listen(*framework.openflow_address(), "switches", "another with --ofp-tcp-listen-port PORT")
        framework.accept_switches_on(self._openflow)
        store = Store(settings.state, settings.state_is_synced)
        self._logic = Controller(store, settings.probe_interval_s, discovery_rules())
        self._channels: dict[int, Channel] = {}
        self._outbox = hub.Queue()
        self._service = Service(self._logic, EngineProcess(settings.algorithm), self._post)

    def start(self) -> None:
        super().start()
        gc.freeze()  # or else each full collection stops everything to go through the framework's many classes
        self._service.start()
        hub.spawn(self._deliver)
        openflow = self._openflow.getsockname()[:2]
        web_apps = share_port(*self._api.getsockname()[:2])
        hub.spawn(serve, self._api, self._service, self._settings, framework.NAME, openflow, web_apps)
        _log.info("State is kept %s", f"in {self._settings.state}" if self._settings.state else "in memory only")
        if self._logic.coordinator and (count := len(self._logic.coordinator.flows)):
            _log.info("Took up %d flows from there. `cluspr flows remove --all` forgets them.", count)
        _log.info("OpenFlow 1.3 on %s, with %s", address(*openflow), framework.NAME)
        _log.info("API on http://%s", address(*self._api.getsockname()[:2]))

    def _post(self, message: SwitchMessage) -> None:
        # The channel is looked up now, so that a message never strays into the switch's next connection.
        self._outbox.put((self._channels[message.dpid], message))

    def _deliver(self) -> None:
        turn_ends = 0.0
        while True:
            channel: Channel
            channel, message = self._outbox.get()
            if isinstance(message, Disconnect):
                _log.warning("Switch %d does not answer, so its connection is closed", message.dpid)
                channel.datapath.close()
            elif channel is self._channels.get(message.dpid):
                try:
                    channel.send(message)
                except Exception:
                    _log.exception("Cannot write to switch %d, so its connection is closed", message.dpid)
                    channel.datapath.close()
            if time.monotonic() > turn_ends:  # encoding is slow, and echo requests must not wait for all of it
                hub.sleep(0)
                turn_ends = time.monotonic() + 0.01

    def _table_touched(self, dpid: int) -> None:
        self._logic.table_touched(dpid)
        self._service.wake()

    def _channel(self, event: Any) -> Channel | None:
        channel = self._channels.get(event.msg.datapath.id)
        return channel if channel and channel.datapath is event.msg.datapath else None

    @handler.set_ev_cls(events.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def _on_state(self, event: Any) -> None:
        datapath, earlier = event.datapath, self._channels.get(event.datapath.id)
        if event.state == handler.MAIN_DISPATCHER:
            self._channels[datapath.id] = channel = Channel(datapath)
            channel.watch_other_apps(partial(self._table_touched, datapath.id))
            ports_up = [number for number, port in datapath.ports.items() if is_up(port)]
            self._logic.switch_connected(datapath.id, ports_up, time.monotonic())
            if earlier:
                hub.spawn(earlier.datapath.close)
        elif earlier and earlier.datapath is datapath:
            del self._channels[datapath.id]
            self._logic.switch_disconnected(datapath.id, time.monotonic())
        self._service.wake()

    @handler.set_ev_cls(events.EventOFPPortStatus, handler.MAIN_DISPATCHER)
    def _on_port_status(self, event: Any) -> None:
        if self._channel(event):
            up = event.msg.reason != ofp.OFPPR_DELETE and is_up(event.msg.desc)
            self._logic.port_changed(event.msg.datapath.id, event.msg.desc.port_no, up)
            self._service.wake()

    @handler.set_ev_cls(events.EventOFPFlowStatsReply, handler.MAIN_DISPATCHER)
    def _on_table(self, event: Any) -> None:
        if (channel := self._channel(event)) and (rules := channel.take_table_part(event.msg)) is not None:
            self._logic.table_read(event.msg.datapath.id, rules, channel.is_monitored, time.monotonic())
            self._service.wake()

    @handler.set_ev_cls(events.EventOFPExperimenterStatsReply, handler.MAIN_DISPATCHER)
    def _on_monitor(self, event: Any) -> None:
        if (channel := self._channel(event)) and channel.take_monitor_reply(event.msg):
            self._table_touched(event.msg.datapath.id)

    @handler.set_ev_cls(events.EventOFPBarrierReply, handler.MAIN_DISPATCHER)
    def _on_barrier(self, event: Any) -> None:
        if channel := self._channel(event):
            if (refused := channel.take_barrier(event.msg.xid)) is not None:
                self._logic.table_updated(event.msg.datapath.id, refused, time.monotonic())
            else:
                self._logic.probes_sent(event.msg.datapath.id, time.monotonic())
            self._service.wake()

    @handler.set_ev_cls(events.EventOFPErrorMsg, handler.MAIN_DISPATCHER)
    def _on_error(self, event: Any) -> None:
        if (channel := self._channel(event)) and (cause := channel.take_error(event.msg)):
            _log.warning("Switch %d reports %s", event.msg.datapath.id, cause)

    @handler.set_ev_cls(events.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def _on_packet_in(self, event: Any) -> None:
        message, now = event.msg, time.monotonic()
        if not self._channel(event) or (sent_at := probe_sent_at(message.data)) is None:
            return
        if self._logic.probe_returned(message.datapath.id, message.match["in_port"], now - sent_at, now):
            self._service.wake()
