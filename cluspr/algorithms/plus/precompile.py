"""Compiles the kernels ahead of their use, or loads them from the cache."""

import math
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import new_bookings
from cluspr.algorithms.plus.kernels.offers import choose
from cluspr.algorithms.plus.kernels.packing import new_packing, pack
from cluspr.algorithms.plus.kernels.placement import new_placement, place
from cluspr.algorithms.plus.kernels.repair import repair
from cluspr.algorithms.plus.kernels.state import Terms
from cluspr.algorithms.plus.kernels.waiting.annealing import prioritise
from cluspr.algorithms.plus.kernels.waiting.books import new_queues
from cluspr.algorithms.plus.online.quotes import warm_up
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.model import Flow, Link, NFType, Node
from cluspr.network import Network

KERNELS = {"place": place, "pack": pack, "repair": repair, "prioritise": prioritise, "choose": choose}


def warm(name: str) -> None:
    """Run one kernel on a problem of one flow."""
    network = Network([Node("a", "edge", 1, 2), Node("b", "access")], [Link("a", "b", 1, 2)])
    problem, terms = Problem(Substrate(network, [NFType("nf")]), [Flow("f", "a", "b", ("nf",), 1)]), Terms(1, math.inf)
    state, layout = new_placement(problem, terms, np.ones((1, 1), np.int64), problem.minimum)
    if name == "place":
        place(state, layout, 0, 1, 1.0)
    elif name == "pack":
        pack(new_packing(problem, terms, state), 0, 1, 1.0, 0.0)
    elif name == "prioritise":
        plan = Allocation(network, problem.substrate.kinds)
        plan.admit(problem.flows[0], [plan.open("nf", "a").id])
        prioritise(new_queues(problem, plan, terms, False), 0, 0, 1.0)
    elif name == "choose":
        warm_up(problem.substrate, problem.flows[0])
    else:
        repair(new_bookings(problem, terms, 1, False), 0, 1, 1.0)


@cache
def prepare(second: str) -> None:
    """Have `place` and a second kernel ready. Numba compiles on one core, so another process takes the second."""
    if not _awaits_caching(KERNELS[second]) or not sys.executable:
        warm("place")
    else:
        command = [sys.executable, "-P", "-m", __package__, second]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            warm("place")
    warm(second)


def _awaits_caching(kernel: Any) -> bool:
    folder = kernel.stats.cache_path if hasattr(kernel, "stats") else ""
    return bool(folder) and not any(Path(folder).glob(f"*.{kernel.py_func.__qualname__}-*.nbi"))
