import fcntl
import os
import shutil
import signal
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path

import pytest


@cache
def has_chromium():
    """Ubuntu's is a stub that asks for a snap, and the snap cannot read the tests' files."""
    program = shutil.which("chromium")
    if program is None or program.startswith("/snap/"):
        return False
    return subprocess.run([program, "--version"], capture_output=True).returncode == 0


def pytest_configure():
    """A shell starts its background jobs with Ctrl-C ignored, and their children would inherit that."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)


@cache
def compile_kernels():
    """One worker at a time, so that the second finds them in the cache."""
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        subprocess.run([sys.executable, "-m", "cluspr.algorithms.plus"], check=True)


def pytest_runtest_setup(item):
    """No test should spend its time limit on compiling. The live tests take longest, and so start meanwhile."""
    if os.environ.get("COMPILE_KERNELS_FIRST") and not item.get_closest_marker("live"):
        compile_kernels()


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).with_name("live")):
            item.add_marker(pytest.mark.live)
        # Testbeds run one at a time. Other tests stay with their file, so that its fixtures are made once.
        item.add_marker(pytest.mark.xdist_group("live" if item.get_closest_marker("live") else item.path.stem))
        if (item.get_closest_marker("live") or item.get_closest_marker("root")) and os.geteuid() != 0:
            item.add_marker(pytest.mark.skip(reason="live tests need root"))
        if item.get_closest_marker("browser") and not has_chromium():
            item.add_marker(pytest.mark.skip(reason="browser tests need Debian's chromium package"))
    items.sort(key=lambda item: not item.get_closest_marker("live"))  # they take longest, so they start first
