"""Loads what a testbed run loads, so that Python and Numba cache it. Caching all that is installed is slow."""

import pkgutil
import subprocess
import sys
from importlib import import_module

CONTROLLER = "from controller.openflow import framework; framework.load_manager(); import controller.app"

with subprocess.Popen([sys.executable, "-W", "ignore", "-c", CONTROLLER], stderr=subprocess.DEVNULL):
    import cluspr

    cluspr.simulate(cluspr.generate(cluspr.load_network("as1221"), flows=3))
    for module in pkgutil.walk_packages(import_module("emulation").__path__, "emulation."):
        if not module.name.rpartition(".")[2].startswith("_"):
            import_module(module.name)
    for name in ("cluspr.reports.run", "matplotlib.backends.backend_svg"):
        import_module(name)
