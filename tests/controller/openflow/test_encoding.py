"""Our flow-mods are, byte for byte, what os-ken would send."""

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from controller.openflow.encoding import flow_mod
from controller.steering.rules import Rule
from tests.controller.networks import request, square
from tests.controller.world import World


def by_os_ken(rule, command):
    actions = [parser.OFPActionSetField(**{name: value}) for name, value in rule.set_fields]
    actions += [] if rule.output is None else [parser.OFPActionOutput(rule.output, ofp.OFPCML_NO_BUFFER)]
    instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)] if actions else []
    instructions += [] if rule.metadata is None else [parser.OFPInstructionWriteMetadata(rule.metadata, 2**64 - 1)]
    instructions += [] if rule.goto is None else [parser.OFPInstructionGotoTable(rule.goto)]
    table, priority, match = rule.key
    message = parser.OFPFlowMod(
        ProtocolDesc(ofp.OFP_VERSION),
        table_id=table,
        command=command,
        priority=priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**dict(match)),
        instructions=instructions,
    )
    message.set_xid(77)
    message.serialize()
    return message.buf


def test_every_kind_of_rule_is_encoded_as_os_ken_does():
    world = World(square())
    web = {"protocol": "tcp", "src_ip": "10.0.1.0/24", "dst_ip": "0.0.0.0/0", "dst_port": 80}
    world.add(request("f", chain=["nat", "ids"]), request("g", match=web), request("h", match={"protocol": "icmp"}))
    world.settle()
    assert set(world.states().values()) == {"active"}
    for rule in {rule for table in world.tables().values() for rule in table.values()}:
        assert flow_mod(rule, 77) == by_os_ken(rule, ofp.OFPFC_ADD)
        assert flow_mod(Rule(rule.key), 77, delete=True) == by_os_ken(Rule(rule.key), ofp.OFPFC_DELETE_STRICT)
