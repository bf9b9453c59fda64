"""A small network on which every fault has a way round."""

from cluspr.model import Link, Node, Scenario


def square() -> Scenario:
    """Two ways from a to z: by n (2 + 2 ms between w and e) and by s (5 + 5 ms). Only n and s host NFs.

        n - spur
       / \\
    a-w   e-z
       \\ /
        s
    """
    nodes = [Node(name, "access") for name in ("a", "z", "spur")] + [Node(name, "edge") for name in ("w", "e")]
    nodes += [Node(name, "core", 6, 12) for name in ("n", "s")]
    delays = {"a w": 1, "w n": 2, "n e": 2, "w s": 5, "s e": 5, "e z": 1, "n spur": 1}
    return Scenario(tuple(nodes), tuple(Link(*ends.split(), delay, 100) for ends, delay in delays.items()))
