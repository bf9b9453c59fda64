"""One switch's OpenFlow 1.3 connection: the logic's messages become the framework's, and its replies plain values."""

import struct
import time
from collections.abc import Callable
from typing import Any

from cluspr.wiring import PROBE_ETHERTYPE
from controller.network.messages import ReadTable, SendProbes, UpdateTable
from controller.openflow import framework
from controller.openflow.decoding import read_rules, tells_of_others
from controller.openflow.encoding import flow_mod, monitor_request
from controller.steering.rules import CONTROLLER_PORT, Key, Rule
from controller.steering.standing import PROBE_OUT

ofp = framework.load("ofproto.ofproto_v1_3")
parser = framework.load("ofproto.ofproto_v1_3_parser")
_TABLE_XID = int.from_bytes(b"ClPR")  # of all our requests for the tables, since other apps may ask for a part of them
framework.leave_unparsed(parser.OFPFlowStatsReply, _TABLE_XID)
framework.leave_unparsed(parser.OFPExperimenterStatsReply)

# The time of sending follows it.
_PROBE_HEADER = bytes.fromhex(PROBE_OUT.replace(":", "") + "020000000000") + PROBE_ETHERTYPE.to_bytes(2)
_PROBE = struct.Struct("!14sd38x")


def is_up(port: Any) -> bool:
    return not port.state & ofp.OFPPS_LINK_DOWN and not port.config & ofp.OFPPC_PORT_DOWN


def probe_sent_at(frame: bytes) -> float | None:
    """On the monotonic clock, or None if the frame is no probe."""
    is_probe = len(frame) >= _PROBE.size and frame[6:14] == _PROBE_HEADER[6:]  # a link may pad it
    return _PROBE.unpack_from(frame)[1] if is_probe else None


class Channel:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self._changes: dict[int, Key] = {}  # by xid, since a barrier's reply does not say what went wrong
        self._refused: dict[Key, str] = {}
        self._update_barrier: int | None = None
        self._table: list[Rule] = []
        self._monitor_xid: int | None = None
        self.is_monitored = False  # the switch tells of changes that others make

    def send(self, message: ReadTable | UpdateTable | SendProbes) -> None:
        """Each message is one write, and so wakes the switch once."""
        datapath = self.datapath
        if isinstance(message, ReadTable):
            # The monitor comes first, so that no change can fall between the two.
            burst = [self._monitor_request()] if self._monitor_xid is None else []
            request = parser.OFPFlowStatsRequest(datapath)
            request.set_xid(_TABLE_XID)
            request.serialize()
            burst.append(request.buf)
        elif isinstance(message, SendProbes):
            actions = [parser.OFPActionOutput(port) for port in message.ports]
            probe = _PROBE.pack(_PROBE_HEADER, time.monotonic())
            burst = [self._encode(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, CONTROLLER_PORT, actions, probe))]
            if message.confirm:
                burst.append(self._encode(parser.OFPBarrierRequest(datapath)))
        else:
            burst = [self._change(Rule(place), delete=True) for place in message.remove]
            burst += [self._change(rule, delete=False) for rule in message.add]
            burst.append(self._encode(parser.OFPBarrierRequest(datapath)))
            self._update_barrier = datapath.xid
        datapath.send(b"".join(burst))

    def watch_other_apps(self, on_change: Callable[[], None]) -> None:
        """They share this connection, so the switch's monitor takes their changes of rules for ours."""
        send = self.datapath.send_msg

        def send_and_tell(message: Any, *arguments: Any, **options: Any) -> Any:
            sent = send(message, *arguments, **options)
            if isinstance(message, parser.OFPFlowMod):
                on_change()
            return sent

        self.datapath.send_msg = send_and_tell

    def take_error(self, error: Any) -> str | None:
        """Returns a description if the error concerns no rule."""
        cause = f"OpenFlow error {error.type}/{getattr(error, 'code', 0)}"
        if error.type != ofp.OFPET_EXPERIMENTER:
            cause = ofp.ofp_error_code_to_str(error.type, error.code)
        if error.xid == self._monitor_xid and not self.is_monitored:
            return f"that it has no flow monitor ({cause}), so its tables are read every few seconds"
        if error.xid not in self._changes:
            return cause
        self._refused[self._changes[error.xid]] = cause
        return None

    def take_barrier(self, xid: int) -> dict[Key, str] | None:
        """What the switch refused, if this barrier ends an update."""
        if xid != self._update_barrier:
            return None
        refused, self._refused, self._changes, self._update_barrier = self._refused, {}, {}, None
        return refused

    def take_table_part(self, reply: Any) -> list[Rule] | None:
        """The whole table, once its last part is here."""
        if reply.xid != _TABLE_XID:
            return None
        self._table += read_rules(bytes(reply.buf[ofp.OFP_MULTIPART_REPLY_SIZE :]))
        if reply.flags & ofp.OFPMPF_REPLY_MORE:
            return None
        table, self._table = self._table, []
        return table

    def take_monitor_reply(self, reply: Any) -> bool:
        """Returns whether someone else has changed the tables."""
        self.is_monitored = True
        start = ofp.OFP_MULTIPART_REPLY_SIZE + ofp.OFP_EXPERIMENTER_MULTIPART_HEADER_SIZE
        return tells_of_others(reply.buf[start:])

    def _encode(self, message: Any) -> bytes:
        self.datapath.set_xid(message)
        message.serialize()
        return message.buf

    def _change(self, rule: Rule, delete: bool) -> bytes:
        self._changes[xid := self._next_xid()] = rule.key
        return flow_mod(rule, xid, delete=delete)

    def _monitor_request(self) -> bytes:
        self._monitor_xid = self._next_xid()
        return monitor_request(self._monitor_xid)

    def _next_xid(self) -> int:
        self.datapath.xid = (self.datapath.xid + 1) & ofp.MAX_XID
        return int(self.datapath.xid)
