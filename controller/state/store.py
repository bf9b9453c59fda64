"""The durable state, in SQLite. Changes are gathered, and written in one transaction before anyone hears of them."""

import json
import os
import sqlite3
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from cluspr.errors import ClusprError
from controller.messages import Setup
from controller.state.records import Bar, Bookkeeping, Event, FlowRecord, InstanceRecord, Saved

FORMAT_VERSION = 3
_PLAIN_VERSION = 2  # a file keeps it until it holds something that the release of that version would lose
_APPLICATION_ID = int.from_bytes(b"ClPR")
_KINDS = {Setup: "setup", Bookkeeping: "bookkeeping", FlowRecord: "flow", InstanceRecord: "instance", Event: "event"}
_ADVICE = "Set CLUSPR_STATE to another file"

_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


class StoreError(ClusprError):
    """The state cannot be read or written."""


class Store:
    """Holds its file's lock until closed. Without a path it keeps the state in memory only.

    Unless `synced`, it never waits for the disk: the state then outlives the process, but not a power cut.
    """

    def __init__(self, path: Path | None, synced: bool = True) -> None:
        self.path, self.synced = path, synced and path is not None
        self._changes: dict[tuple[str, int], Any] = {}
        self._cleared = False
        self._version = _PLAIN_VERSION
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                if not path.exists():
                    path.touch(mode=0o600)
            self._db = sqlite3.connect(path or ":memory:", timeout=1, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot open the state file {path}: {error}. {_ADVICE}.") from None
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def load(self) -> Saved:
        def read(kind: type, setup: Setup | None = None) -> list[Any]:
            rows = self._db.execute("SELECT json FROM records WHERE kind = ? ORDER BY rowid", (_KINDS[kind],))
            return [_adapter(kind).validate_python(_upgraded(json.loads(text), setup)) for (text,) in rows]

        try:
            setup = next(iter(read(Setup)), None)
            bookkeeping = next(iter(read(Bookkeeping, setup)), Bookkeeping())
            return Saved(setup, bookkeeping, read(FlowRecord), read(InstanceRecord), read(Event))
        except (sqlite3.Error, ValueError, TypeError, AttributeError) as error:
            raise self.damaged(error) from None

    def damaged(self, error: Exception) -> StoreError:
        cause = str(error).partition("\n")[0]
        return StoreError(f"the state file {self.path} is damaged ({cause}). {_ADVICE}.")

    def put(self, record: Setup | Bookkeeping | FlowRecord | InstanceRecord | Event) -> None:
        """The record is written as it stands at the next commit."""
        self._changes[_KINDS[type(record)], getattr(record, "number", 0)] = record

    def drop(self, record: FlowRecord | InstanceRecord | Event) -> None:
        self._changes[_KINDS[type(record)], record.number] = None

    def clear(self) -> None:
        self._changes, self._cleared = {}, True

    def commit(self) -> bool:
        """Returns whether there was anything to write. What is written outlives this process, however it ends."""
        if not self._changes and not self._cleared:
            return False
        rows = [
            (kind, number, json.dumps(_adapter(type(record)).dump_python(record), default=sorted))
            for (kind, number), record in self._changes.items()
            if record is not None
        ]
        version = _PLAIN_VERSION if self._cleared else self._version
        if version < FORMAT_VERSION and any(map(_needs_version_3, self._changes.values())):
            version = FORMAT_VERSION
        try:
            with self._db:
                self._db.execute("BEGIN")
                if version != self._version:
                    self._db.execute(f"PRAGMA user_version = {version}")
                if self._cleared:
                    self._db.execute("DELETE FROM records")
                gone = [place for place, record in self._changes.items() if record is None]
                self._db.executemany("DELETE FROM records WHERE kind = ? AND number = ?", gone)
                self._db.executemany(
                    "INSERT INTO records VALUES (?, ?, ?) "
                    "ON CONFLICT (kind, number) DO UPDATE SET json = excluded.json",
                    rows,
                )
        except sqlite3.Error as error:
            raise StoreError(f"cannot write the state file {self.path}: {error}") from None
        self._changes, self._cleared, self._version = {}, False, version
        return True

    def sync(self) -> None:
        """Wait for the disk, so that what is committed outlives a power cut too. Any thread may call this."""
        # A commit lies in SQLite's log until a checkpoint, which syncs by itself. SQLite holds no lock on that file.
        if self.path and self.synced:
            try:
                with open(f"{self.path.resolve()}-wal", "rb", buffering=0) as log:
                    os.fsync(log.fileno())
            except OSError as error:
                raise StoreError(f"cannot write the state file {self.path}: {error}") from None

    def close(self) -> None:
        self._db.close()

    def _prepare(self) -> None:
        def pragma(text: str) -> Any:
            return next(iter(self._db.execute(f"PRAGMA {text}")), (None,))[0]

        try:
            pragma("locking_mode = EXCLUSIVE")
            # Look before writing anything: a file that is not ours is left as it is.
            if pragma("application_id") != _APPLICATION_ID and pragma("schema_version"):
                raise StoreError(f"{self.path} is not a cluspr state file. {_ADVICE}.")
            if (version := pragma("user_version")) > FORMAT_VERSION:
                raise StoreError(f"{self.path} has format version {version}, from a later release. {_ADVICE}.")
            self._version = max(version, _PLAIN_VERSION)
            pragma(f"synchronous = {'NORMAL' if self.synced else 'OFF'}")
            pragma("journal_mode = WAL")
            self._db.executescript(
                f"""BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS records (kind TEXT, number INTEGER, json TEXT, UNIQUE (kind, number));
                PRAGMA application_id = {_APPLICATION_ID};
                PRAGMA user_version = {self._version};
                COMMIT;"""
            )
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StoreError(f"another controller is using the state file {self.path}. {_ADVICE}.") from None
            raise StoreError(f"cannot use {self.path} as the state file: {error}. {_ADVICE}.") from None


def _needs_version_3(record: object) -> bool:
    match record:
        case Setup(nodes=nodes, nf_types=kinds, prices=prices):
            grows_or_needs = any(kind.needs or kind.cores_per_mbps for kind in kinds)
            return grows_or_needs or any(node.resources for node in nodes) or bool(prices and prices.server_price)
        case FlowRecord():
            placements = record.placement, record.home, record.origin
            return record.flow.strict or record.saves_servers or any(each.priorities for each in placements if each)
    return False


def _upgraded(record: dict[str, Any], setup: Setup | None) -> dict[str, Any]:
    """A record of version 1 as one of today's. Its other new fields take their defaults."""
    if "pinned" in record:
        record["keeps_path"] = record.pop("pinned")
    if setup and (barred := record.get("outage", {}).pop("barred", None)):  # for every NF type, and always for 30 s
        record["bars"] = [Bar(node, kind.name, 30) for node in barred for kind in setup.nf_types]
    return record
