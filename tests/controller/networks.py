"""Small networks and flows for the controller's tests."""

from scripts.rigs.networks import square

__all__ = ["planned", "request", "square"]


def request(name="f", port=5000, **changes):
    """A flow from a to z, in the API's form."""
    match = {"protocol": "udp", "src_port": port + 20000, "dst_port": port}
    return {"id": name, "src": "a", "dst": "z", "chain": ["firewall"], "rate_mbps": 0.5, "match": match} | changes


def planned(name, instances, path, port=5000, priorities=None, **changes):
    """A flow and a plan for it. Instances are named TYPE@NODE."""
    names, nodes = instances.split(), path.split()
    listed = [dict(zip(("id", "type", "node"), (each, *each.split("@")), strict=True)) for each in dict.fromkeys(names)]
    flow = request(name, port, src=nodes[0], dst=nodes[-1], chain=[each.split("@")[0] for each in names], **changes)
    route = {"id": name, "instances": names, "path": nodes, "priorities": priorities}
    return flow, {"instances": listed, "flows": [route]}
