"""The rule by which Ryu's `--observe-links` finds links. We own every table, and would remove it."""

from controller.openflow import framework
from controller.steering.rules import CONTROLLER_PORT, Rule, Table, key

_LLDP = Rule(key(Table.ENTRY, 0xFFFF, eth_dst="01:80:c2:00:00:0e", eth_type=0x88CC), output=CONTROLLER_PORT)


def discovery_rules() -> tuple[Rule, ...]:
    options = framework.load("cfg").CONF
    return (_LLDP,) if getattr(options, "observe_links", False) and options.install_lldp_flow else ()
