"""Someone changes the switches' rules with ovs-ofctl. The controller undoes it, says so, and blames no link."""

import re
import time

import pytest

from cluspr import Link, Node, Scenario
from emulation import Testbed
from scripts.rigs.observing import until
from tests.controller.test_process import FRAMEWORKS

pytestmark = pytest.mark.live

NETWORK = Scenario(
    nodes=(Node("a", "access"), Node("m", "core", 8, 16), Node("z", "access"), Node("spare", "edge")),
    links=(Link("a", "m", 30, 100), Link("m", "z", 30, 100), Link("m", "spare", 50, 100), Link("spare", "z", 50, 100)),
)
NODES = [node.id for node in NETWORK.nodes]
# Each rule, and what the event should say of it.
FOREIGN = {
    "priority=999,actions=drop": "table=0,priority=999 actions=drop",
    "table=2,priority=65535,cookie=0xabc,icmp,nw_dst=10.0.0.0/8,actions=drop": "ipv4_dst=10.0.0.0/255.0.0.0",
    "table=253,priority=0,hard_timeout=600,actions=normal": "table=253,priority=0 actions=normal with a timeout",
    "priority=7,tcp,tcp_flags=+syn,reg3=5,pkt_mark=1,actions=ct(commit,exec(set_field:1->ct_mark))": "reg3=5",
    "priority=8,ip,nw_frag=later,nw_ttl=3,vlan_tci=0x1000/0x1000,actions=conjunction(1,1/2)": "priority=8,",
    "table=9,ipv6,ipv6_dst=2001:db8::/32,actions=learn(table=10,eth_dst=eth_src,output:in_port)": "2001:db8::",
}


@pytest.fixture(scope="module", params=FRAMEWORKS)
def net(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_FRAMEWORK", request.param)
        with Testbed(NETWORK) as testbed:
            testbed.add_flow("a", "z", ["firewall"], id="main")
            yield testbed


class Before:
    """The rules and events as they were before someone meddled."""

    def __init__(self, net):
        self.net, self.rules, self.event_count = net, rules(net), len(net.controller.events())

    def undone(self, kind, count=1):
        """Wait until all is as it was, and return the messages, which must all be of this kind."""
        net = self.net
        until(lambda: len(net.controller.events()) >= self.event_count + count and rules(net) == self.rules)
        net.flow("main").wait_until(lambda flow: flow.state == "active")
        until(lambda: net.host("a").run(["ping", "-c1", "-W1", net.host("z").ip]).returncode == 0)
        events = net.controller.events()[self.event_count :]
        assert [event["kind"] for event in events] == [kind] * count
        return [event["message"] for event in events]


def rules(net):
    dumps = {node: net.switch(node).ofctl("dump-flows") for node in NODES}
    return {node: sorted(re.findall(r"(table=\d+).* n_bytes=\d+,(.*)", dump)) for node, dump in dumps.items()}


@pytest.mark.parametrize("nodes", [["m"], NODES], ids=["one", "all"])
def test_emptied_tables_are_filled_and_no_link_is_blamed(net, nodes):
    before = Before(net)
    for node in nodes:
        net.switch(node).ofctl("del-flows")
    time.sleep(2.5)  # for probes to condemn a link
    told = {message.partition(" of its rules back")[0] for message in before.undone("rules_restored", len(nodes))}
    assert told == {f"switch {node} has {len(before.rules[node])}" for node in nodes}


@pytest.mark.parametrize(
    ("command", "rule", "words"),
    [
        ("del-flows", "table=3,metadata=1,in_port=1", "table=3,priority=20,in_port=1,metadata=1 was deleted"),
        ("mod-flows", "table=0,dl_dst=02:00:00:00:00:00/03:ff:f0:00:00:00,actions=drop", "changed to actions=drop"),
        ("add-flow", "priority=0,actions=normal", "table=0,priority=0 was changed to actions=normal"),
    ],
)
def test_one_rule_of_ours_is_put_back(net, command, rule, words):
    before = Before(net)
    net.switch("z").ofctl(command, rule)
    (message,) = before.undone("rules_restored")
    assert message.startswith("switch z has 1 of its rules back") and message.endswith(words)


@pytest.mark.parametrize("rule", FOREIGN)
def test_a_foreign_rule_is_removed_and_named(net, rule):
    before = Before(net)
    net.switch("m").ofctl("add-flow", rule)
    (message,) = before.undone("foreign_rules")
    assert "switch m " in message and FOREIGN[rule] in message


def test_a_foreign_rule_that_came_while_the_controller_was_away_is_named_too(net):
    before = Before(net)
    net.controller.kill()
    net.switch("m").ofctl("add-flow", "priority=999,icmp,actions=drop")
    until(lambda: net.host("a").run(["ping", "-c1", "-W1", net.host("z").ip]).returncode != 0)
    net.controller.restore()
    (message,) = before.undone("foreign_rules")
    assert message.endswith("table=0,priority=999,eth_type=0x0800,ip_proto=1 actions=drop")
