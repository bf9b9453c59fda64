"""A client asks Squid for a page, with `curl -x`. Squid's own connection to the server passes a NAT."""

from pathlib import Path

from emulation import Testbed

HERE = Path(__file__).parent


def set_up(net: Testbed) -> None:
    net.add_service("www", "north", HERE / "backend.toml")
    net.add_service("cache", "hub", HERE / "forward-proxy.toml")
    net.add_flow("client", "cache", protocol="tcp", dst_port=3128)
    net.add_flow("cache", "www", ["nat"])


if __name__ == "__main__":
    with Testbed(HERE / "network.yaml") as net:
        set_up(net)
        print(net["client"].run(["curl", "-sSi", "-x", "cache:3128", "http://www/"], check=True).stdout)
