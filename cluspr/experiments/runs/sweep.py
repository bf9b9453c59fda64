"""Runs trials on local processes or on a Dask cluster, and stores each outcome as it comes."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing

from cluspr.errors import ClusprError, InputError
from cluspr.experiments.runs.store import Store, code_fingerprint
from cluspr.experiments.runs.trials import Outcome, Trial, run_trial

Finished = Generator[tuple[Trial, Outcome], None, None]
CONNECT_TIMEOUT_S = 15
_KEPT = "finished trials are kept, and the same command resumes"


def sweep(
    trials: Sequence[Trial],
    store: Store,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[Trial, Outcome]:
    """Every trial's outcome. Those that the store lacks start in the order given.

    `progress` is called once with the number found in the store, and again as each of the others is stored.
    """
    stored = {trial: store.load(trial) for trial in trials}
    outcomes = {trial: outcome for trial, outcome in stored.items() if outcome is not None}
    progress(len(outcomes), len(stored))
    if missing := [trial for trial in stored if trial not in outcomes]:
        finished = _locally(missing, jobs) if scheduler is None else _on_cluster(missing, scheduler, store.code)
        with closing(finished):
            for trial, outcome in finished:
                store.save(trial, outcome)
                outcomes[trial] = outcome
                progress(len(outcomes), len(stored))
    return {trial: outcomes[trial] for trial in stored}


def _run(trial: Trial) -> Outcome:
    try:
        return run_trial(trial)
    except Exception as error:
        cause = str(error) if isinstance(error, ClusprError) else repr(error)
        raise ClusprError(f"{trial} failed: {cause}") from error


def _locally(trials: Sequence[Trial], jobs: int | None) -> Finished:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    others = set(multiprocessing.active_children())
    # Forking is not safe once the progress bar or a solver has started a thread.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs or cores, len(trials)), context, initializer=_follow_parent) as pool:
        try:
            futures = _submit(pool, trials)
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException as error:
            # The pool by itself would first run every trial that it was given.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenProcessPool):
                raise ClusprError(f"a worker process died, perhaps for lack of memory; {_KEPT}") from error
            raise


def _submit(pool: ProcessPoolExecutor, trials: Sequence[Trial]) -> dict[Future[Outcome], Trial]:
    """Workers start here, and inherit a mask that leaves Ctrl-C to the parent even while they are loading."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        return {pool.submit(_run, trial): trial for trial in trials}
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """A pool's workers would wait for ever after their parent is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_on_worker(trial: Trial, code: str) -> Outcome:
    if code_fingerprint() != code:
        raise ClusprError(
            "a Dask worker has another version of cluspr, Python or a numerical library, so its results could differ; "
            "install the same ones on every worker, and restart it"
        )
    return _run(trial)


def _on_cluster(trials: Sequence[Trial], address: str, code: str) -> Finished:
    import distributed

    # The client logs a traceback when its scheduler goes; the error below says so in a line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        distributed.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise InputError(f"{address!r} is no Dask scheduler address, such as tcp://HOST:8786") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:  # The last is for tls:// without certificates.
        raise ClusprError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            logging.getLogger("cluspr").warning("the scheduler at %s has no workers yet; waiting for one", address)
        futures = {
            client.submit(_run_on_worker, trial, code, pure=False, priority=-rank): trial
            for rank, trial in enumerate(trials)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except ClusprError:
                raise
            except (Exception, distributed.CancelledError) as error:
                cause = getattr(error, "reason", None) or repr(error)
                raise ClusprError(
                    f"the Dask cluster did not finish {futures[future]}: {cause}. Check that it is up, and that the "
                    f"scheduler and the workers have cluspr installed; {_KEPT}"
                ) from error
            yield futures[future], outcome
