"""A file of records that several processes read and extend in turn, and that any of them may die in the middle of."""

import fcntl
import os
import time
from collections.abc import Iterable
from struct import Struct

_LENGTH = Struct("!I")
# A holder that is stopped or stuck must not stop the others, so after this long they take the file from it.
_PATIENCE_S = 0.25
_PAUSE_S = 0.0001


class Journal:
    def __init__(self, path: str) -> None:
        self.size = 0  # as far as this process has read or written
        self._path = path
        self._fd = self._open(path)

    def lock(self) -> list[bytes]:
        """Wait for our turn, and return the records that are new to us: all of them, if the file was replaced."""
        deadline_s = None
        while True:
            try:
                fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_ours = True
            except BlockingIOError:
                is_ours = False
            status = os.fstat(self._fd)
            if not status.st_nlink:
                self._switch_to(self._open(self._path), 0)
            elif is_ours:
                records = self._read_to(status.st_size)
                if self.size < status.st_size:  # The last writer was killed in mid-record.
                    os.ftruncate(self._fd, self.size)
                return records
            elif time.monotonic() < (deadline_s := deadline_s or time.monotonic() + _PATIENCE_S):
                time.sleep(_PAUSE_S)
            else:
                known = self.size
                self._replace_with(os.pread(self._fd, status.st_size, 0))
                self.size = known

    def unlock(self) -> None:
        fcntl.flock(self._fd, fcntl.LOCK_UN)

    def append(self, records: Iterable[bytes]) -> None:
        data = _joined(records)
        _write(self._fd, data)
        self.size += len(data)

    def rewrite(self, records: Iterable[bytes]) -> None:
        """Replace all records in one step."""
        if os.fstat(self._fd).st_nlink:  # or else the file was taken from us, and has records that we lack
            self._replace_with(_joined(records))

    def close(self) -> None:
        os.close(self._fd)

    def _read_to(self, end: int) -> list[bytes]:
        data = os.pread(self._fd, end - self.size, self.size) if end > self.size else b""
        records, at = [], 0
        while (start := at + _LENGTH.size) <= len(data) and start + _LENGTH.unpack_from(data, at)[0] <= len(data):
            at = start + _LENGTH.unpack_from(data, at)[0]
            records.append(data[start:at])
        self.size += at
        return records

    def _replace_with(self, data: bytes) -> None:
        draft = f"{self._path}.{os.getpid()}"
        fd = self._open(draft, os.O_TRUNC)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            _write(fd, data)
            os.replace(draft, self._path)
        except OSError:
            os.close(fd)
            raise
        self._switch_to(fd, len(data))

    def _switch_to(self, fd: int, size: int) -> None:
        os.close(self._fd)
        self._fd, self.size = fd, size

    @staticmethod
    def _open(path: str, flags: int = 0) -> int:
        return os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | flags, 0o600)


def _joined(records: Iterable[bytes]) -> bytes:
    return b"".join([_LENGTH.pack(len(record)) + record for record in records])


def _write(fd: int, data: bytes) -> None:
    while data:
        data = data[os.write(fd, data) :]
