"""`python -m cluspr.algorithms.plus` compiles the router and the searches, and caches them for later commands."""

import argparse

from cluspr.algorithms.paper import routing
from cluspr.algorithms.plus.precompile import KERNELS, warm

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m cluspr.algorithms.plus", description=__doc__)
    parser.add_argument("kernel", nargs="?", choices=KERNELS, help=argparse.SUPPRESS)
    chosen = parser.parse_args().kernel
    for name in [chosen] if chosen else KERNELS:
        warm(name)
    if not chosen:
        routing.warm()
