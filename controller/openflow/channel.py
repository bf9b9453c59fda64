"""One switch's OpenFlow 1.3 connection: the logic's messages become the framework's, and its replies plain values."""

import struct
import time
from collections.abc import Iterable
from typing import Any

from cluspr.wiring import PROBE_ETHERTYPE
from controller.network.messages import ReadTable, SendProbes, UpdateTable
from controller.openflow import framework
from controller.openflow.encoding import ALL_METADATA, can_encode, flow_mod
from controller.steering.rules import CONTROLLER_PORT, Key, Rule
from controller.steering.standing import PROBE_OUT

ofp = framework.load("ofproto.ofproto_v1_3")
parser = framework.load("ofproto.ofproto_v1_3_parser")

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

    def send(self, message: ReadTable | UpdateTable | SendProbes) -> None:
        """Each message is one write, and so wakes the switch once."""
        datapath = self.datapath
        if isinstance(message, ReadTable):
            burst = [self._encode(parser.OFPFlowStatsRequest(datapath))]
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

    def take_error(self, error: Any) -> str | None:
        """Returns a description if the error concerns no rule."""
        cause = f"OpenFlow error {error.type}/{getattr(error, 'code', 0)}"
        if error.type != ofp.OFPET_EXPERIMENTER:
            cause = ofp.ofp_error_code_to_str(error.type, error.code)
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
        self._table += map(_rule, reply.body)
        if reply.flags & ofp.OFPMPF_REPLY_MORE:
            return None
        table, self._table = self._table, []
        return table

    def _encode(self, message: Any) -> bytes:
        self.datapath.set_xid(message)
        message.serialize()
        return message.buf

    def _change(self, rule: Rule, delete: bool) -> bytes:
        table, priority, match = rule.key
        if can_encode(match):
            self.datapath.xid = (self.datapath.xid + 1) & ofp.MAX_XID
            encoded = flow_mod(rule, self.datapath.xid, delete=delete)
        else:  # someone else's rule, on its way out
            where = {"table_id": table, "priority": priority, "match": parser.OFPMatch(**dict(match))}
            anywhere = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
            encoded = self._encode(
                parser.OFPFlowMod(self.datapath, command=ofp.OFPFC_DELETE_STRICT, **where, **anywhere)
            )
        self._changes[self.datapath.xid] = rule.key
        return encoded


def _rule(entry: Any) -> Rule:
    """Rules are compared by what they do, not by a cookie, so one that was edited by hand is put right too."""
    rule = Rule((entry.table_id, entry.priority, tuple(sorted(entry.match.items()))))
    foreign = bool(entry.idle_timeout or entry.hard_timeout)
    for instruction in entry.instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            rule = rule._replace(goto=instruction.table_id)
        elif instruction.type == ofp.OFPIT_WRITE_METADATA and instruction.metadata_mask == ALL_METADATA:
            rule = rule._replace(metadata=instruction.metadata)
        elif instruction.type == ofp.OFPIT_APPLY_ACTIONS:
            rule = _with_actions(rule, instruction.actions)
        else:
            foreign = True
    return rule._replace(foreign=True) if foreign else rule


def _with_actions(rule: Rule, actions: Iterable[Any]) -> Rule:
    for action in actions:
        if rule.output is None and action.type == ofp.OFPAT_SET_FIELD:
            rule = rule._replace(set_fields=(*rule.set_fields, (action.key, action.value)))
        elif rule.output is None and action.type == ofp.OFPAT_OUTPUT:
            rule = rule._replace(output=action.port)
        else:
            rule = rule._replace(foreign=True)
    return rule
