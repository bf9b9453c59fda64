"""Batches on a Dask cluster. Its workers run them in processes of ours, so that no trial can harm the cluster."""

import logging
import math
import time
import uuid
from contextlib import suppress

import distributed

from cluspr.errors import ClusprError, InputError
from cluspr.sweeps.running.processes import Batch, Pool, Timed
from cluspr.sweeps.running.store import Code

CONNECT_TIMEOUT_S = 15
_RECOUNT_EVERY_S = 2

# On a Dask worker: the processes of each sweep that it works for.
_pools: dict[str, Pool] = {}


class Cluster:
    def __init__(self, address: str, code: Code) -> None:
        # The client logs a traceback when its scheduler goes; `results_of` says so in a line.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            distributed.comm.get_address_host_port(address)
        except (ValueError, NotImplementedError):
            raise InputError(f"{address!r} is no Dask scheduler address, such as tcp://HOST:8786") from None
        try:
            self._client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, RuntimeError, TypeError) as error:  # The last is for tls:// without certificates.
            raise ClusprError(f"no Dask scheduler answers at {address}: {error}") from None
        self._address, self._code, self._sweep_id = address, code, uuid.uuid4().hex
        self._threads, self._counted_at_s = -1, -math.inf

    @property
    def slots(self) -> int:
        """How many batches can run at once. Workers come and go."""
        if time.monotonic() > self._counted_at_s + _RECOUNT_EVERY_S:
            before, self._counted_at_s = self._threads, time.monotonic()
            with suppress(Exception):  # If the scheduler has gone, the batches will say so.
                self._threads = sum(self._client.nthreads().values())
            if before and not self._threads:
                logging.getLogger("cluspr").warning(
                    "the scheduler at %s has no workers; waiting for one", self._address
                )
        return max(self._threads, 1)

    def submit(self, batch: Batch) -> distributed.Future:
        try:
            return self._client.submit(_run_batch, self._sweep_id, self._code, batch, pure=False)
        except Exception as error:
            raise _lost(error) from error

    def results_of(self, future: distributed.Future) -> list[Timed]:
        try:
            return future.result()
        except ClusprError:
            raise
        except (Exception, distributed.CancelledError) as error:
            raise _lost(error) from error

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # Processes that this does not reach end when they are idle.
                self._client.run(_close, self._sweep_id, on_error="ignore", callback_timeout=CONNECT_TIMEOUT_S)
        self._client.close()


def _lost(error: BaseException) -> ClusprError:
    return ClusprError(
        f"the Dask cluster did not finish a trial: {getattr(error, 'reason', None) or repr(error)}. Check that it is "
        "up, and that the scheduler and the workers have cluspr installed; finished trials are kept, and the same "
        "command resumes"
    )


def _run_batch(sweep_id: str, code: Code, batch: Batch) -> list[Timed]:
    host = distributed.get_worker()
    task = host.state.tasks[host.get_current_task()]

    def is_wanted() -> bool:
        """Dask cannot stop a thread. It marks the task, as it does when the command has been killed."""
        return task.state != "cancelled" and host.status.name not in ("closing", "closed", "failed")

    return _pools.setdefault(sweep_id, Pool(code)).run(batch, is_wanted)


def _close(sweep_id: str) -> None:
    _pools.setdefault(sweep_id, Pool()).close()  # It stays listed, so that a batch that is still queued starts nothing.
