"""Finds the HTTP/1 requests in the bytes that a client sends."""

import re

MAX_HEAD_BYTES = 32768
MAX_LINE_BYTES = 4096

_METHOD = rb"[A-Z][A-Z_-]{0,19}"
_REQUEST_LINE = re.compile(rb"[\r\n]*(%b)[ \t]+(\S+)[ \t]+HTTP/1\.\d[ \t\r]*\n" % _METHOD)
_UNFINISHED_LINE = re.compile(rb"[\r\n]*+(%b([ \t]++(\S++([ \t]++(H[TP/1.\d]{0,7}[ \t\r]*+)?)?)?)?)?" % _METHOD)
_USUAL_START = re.compile(rb"[\r\n]*(GET|HEAD|POST|PUT|DELETE|CONNECT|OPTIONS|TRACE|PATCH)[ \t]")
_BLANK_LINE = re.compile(rb"\n\r?\n")
_FOLD = re.compile(r"\r?\n[ \t]+")
_CHUNK_SIZE = re.compile(rb"[ \t]*([0-9a-fA-F]{1,15})[ \t\r]*(;.*)?\n")


def could_be_request(data: bytes) -> bool:
    return bool(_REQUEST_LINE.match(data) or _UNFINISHED_LINE.fullmatch(data))


def looks_like_request(data: bytes) -> bool:
    """Stricter than `could_be_request`, which a few capital letters of any protocol satisfy."""
    return bool(_REQUEST_LINE.match(data) or (_USUAL_START.match(data) and _UNFINISHED_LINE.fullmatch(data)))


def host_name(authority: str) -> str:
    """The name alone: no user, port, final dot or capitals."""
    host = authority.strip().rpartition("@")[2].lower()
    return host.partition("]")[0] + "]" if host.startswith("[") else host.partition(":")[0].rstrip(".")


class Request:
    """A complete request head."""

    def __init__(self, method: str, target: str, header_lines: str, size: int) -> None:
        self.method = method
        self.target = target
        self.size = size
        fields = (line.partition(":") for line in _FOLD.sub(" ", header_lines).split("\n"))
        self._fields = [(name.strip().lower(), value.strip()) for name, _, value in fields]

    def values(self, name: str) -> list[str]:
        return [value for field, value in self._fields if field == name]

    def hosts(self) -> list[str]:
        """Every host that a server might take this request to be for, the one that should prevail first."""
        authorities = self.values("host")
        if self.method == "CONNECT":
            authorities.insert(0, self.target)
        elif absolute := re.match(r"[A-Za-z]+://([^/?#]*)", self.target):
            authorities.insert(0, absolute[1])
        return [host_name(authority) for authority in authorities]


def read_request(data: bytes) -> Request | None:
    """The request at the start of `data`, once its head is complete."""
    line = _REQUEST_LINE.match(data)
    blank = line and _BLANK_LINE.search(data, line.end() - 1)
    if not line or not blank:
        return None
    header_lines = data[line.end() : blank.start()].decode("latin-1")
    return Request(line[1].decode(), line[2].decode("latin-1"), header_lines, blank.end())


class RequestStream:
    """Follows a connection from one request to the next. Offsets are TCP sequence numbers that do not wrap.

    `position` is the next byte that it needs: it jumps over bodies. When the bytes stop being HTTP it is no longer
    `in_step`, and stays so.
    """

    def __init__(self, position: int) -> None:
        self.position = position
        self.in_step = True
        self._unread = b""
        self._expects = "head"

    @property
    def unfinished_head(self) -> bytes:
        """The bytes just before `position`, if they are plainly the beginning of a request."""
        unread = self._unread
        return unread if unread and self._expects == "head" and looks_like_request(unread) else b""

    def feed(self, start: int, data: bytes) -> list[Request]:
        """Take bytes that begin at or before `position`, and return the requests whose heads they complete."""
        new = data[self.position - start :]
        self._unread += new
        self.position += len(new)
        requests = []
        while self._unread and self.in_step:
            if self._expects != "head":
                if not self._read_chunk_line():
                    break
            elif request := read_request(self._unread):
                requests.append(request)
                self._skip_request(request)
            else:
                if not could_be_request(self._unread):
                    self.lose_step()
                break
        return requests

    @property
    def overflows(self) -> bool:
        return len(self._unread) > MAX_HEAD_BYTES

    def lose_step(self) -> None:
        self.in_step, self._unread = False, b""

    def _skip_request(self, request: Request) -> None:
        body_bytes = 0
        length = next(iter(request.values("content-length")), "")
        if "chunked" in ",".join(request.values("transfer-encoding")).lower():
            self._expects = "chunk"
        elif length.isdecimal() and len(length) < 19:
            body_bytes = int(length)
        self._skip(request.size + body_bytes)

    def _read_chunk_line(self) -> bool:
        line = self._unread[: self._unread.find(b"\n", 0, MAX_LINE_BYTES) + 1]
        if not line:
            if len(self._unread) >= MAX_LINE_BYTES:
                self.lose_step()
            return False
        chunk_bytes = 0
        if not line.strip():  # It ends either a chunk's data or the trailer.
            self._expects = "head" if self._expects == "trailer" else "chunk"
        elif self._expects == "chunk":
            if not (size := _CHUNK_SIZE.fullmatch(line)):
                self.lose_step()
                return False
            chunk_bytes = int(size[1], 16)
            self._expects = "chunk" if chunk_bytes else "trailer"
        self._skip(len(line) + chunk_bytes)
        return True

    def _skip(self, count: int) -> None:
        self.position += max(count - len(self._unread), 0)
        self._unread = self._unread[count:]
