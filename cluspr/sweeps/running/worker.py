"""The program of a worker process. It says when each task starts, and then what it gave."""

import faulthandler
import logging
import os
import pickle
import signal
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from cluspr.errors import ClusprError
from cluspr.sweeps.running.store import Code, code_fingerprint
from cluspr.sweeps.running.tasks import attempt

STARTED = "started"
STACK_FILE = "stack"


@dataclass(frozen=True, slots=True)
class Place:
    """`scratch` is a folder that goes away with the process. One that `is_remote` has none of the user's files."""

    scratch: Path
    is_remote: bool


# Set in a worker process only.
place: Place | None = None


def serve(descriptor: int, scratch: str) -> None:
    global place
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    logging.getLogger("cluspr").setLevel(logging.ERROR)  # Notes are given once, and not for each trial.
    with open(Path(scratch, STACK_FILE), "w") as stack:
        faulthandler.enable(stack, all_threads=False)
        faulthandler.register(signal.SIGUSR1, stack, all_threads=False)
        try:
            code: Code | None = connection.recv()
            request = connection.recv()
            place = Place(Path(scratch), is_remote=code is not None)
            if code and code_fingerprint(*code.packages) != code.fingerprint:
                raise ClusprError(
                    "a Dask worker has another version of cluspr, Python or a numerical library, so its results could "
                    "differ; install the same ones on every worker, and restart it"
                )
            while True:
                _run_batch(connection, *request)
                request = connection.recv()
        except ClusprError as error:
            connection.send(error)
        except (EOFError, ConnectionError):
            os._exit(0)


def _run_batch(connection: Connection, batch: bytes, first: int) -> None:
    for task in pickle.loads(batch)[first:]:
        with task.prepared() as ready:
            connection.send(STARTED)
            began_s = time.perf_counter()
            result = attempt(ready)
        connection.send((result, time.perf_counter() - began_s))
