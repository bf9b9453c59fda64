"""A client reaches nginx through a firewall. nginx balances over two backends, one of them behind an IDS."""

from pathlib import Path

from emulation import Testbed

HERE = Path(__file__).parent


def set_up(net: Testbed) -> None:
    # The backends come first, because nginx looks their names up when it starts.
    net.add_service("web1", "north", HERE / "backend.toml")
    net.add_service("web2", "south", HERE / "backend.toml")
    net.add_service("shop", "hub", HERE / "balancer.toml")
    net.add_flow("client", "shop", ["firewall"])
    net.add_flow("shop", "web1")
    net.add_flow("shop", "web2", ["ids"])


if __name__ == "__main__":
    with Testbed(HERE / "network.yaml") as net:
        set_up(net)
        for _ in range(4):
            print(net["client"].run(["curl", "-sS", "--noproxy", "*", "http://shop/"], check=True).stdout, end="")
