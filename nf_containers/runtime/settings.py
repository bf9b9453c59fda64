"""Reads a function's TOML config file. A key that nothing asks for is an error."""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterable, Sequence
from typing import Any

CONFIG_VERSION = 1
_QUEUE_MS = 25


class Settings:
    """One table of a config file. Each reader returns its default for an absent key, or raises ValueError."""

    def __init__(self, values: dict[str, Any] | None = None, place: str = "", source: str = "", start: int = 0) -> None:
        """The table begins at the offset `start` of the file's text, `source`."""
        self._values = values or {}
        self._place, self._source, self._start = place, source, start
        self._asked: set[str] = set()
        self._children: list[Settings] = []

    def __contains__(self, key: str) -> bool:
        self._asked.add(key)
        return key in self._values

    def error(self, key: str, problem: str) -> ValueError:
        return ValueError(f"{self._place}{key} {problem}{self._line_of(key)}")

    def value(self, key: str, default: Any = None) -> Any:
        """The value unchecked. With no default, the key is required."""
        if key in self:
            return self._values[key]
        if default is None:
            raise self.error(key, f"is missing; the keys given are {sorted(self._values)}")
        return default

    def integer(self, key: str, default: int | None = None, *, least: int = 0, most: int = 2**31) -> int:
        value = self.value(key, default)
        if type(value) is not int or not least <= value <= most:
            raise self.error(key, f"must be a whole number from {least} to {most}, not {value!r}")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.value(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"must be true or false, not {value!r}")
        return value

    def text(self, key: str, default: str | None = None) -> str:
        value = self.value(key, default)
        if not isinstance(value, str) or not value:
            raise self.error(key, f"must be text in quotes and not empty, not {value!r}")
        return value

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        value = self.text(key, default).strip().lower()
        if value not in choices:
            raise self.error(key, f"cannot be {value!r}{hint(value, choices)}")
        return value

    def texts(self, key: str) -> list[str]:
        values = self.value(key, [])
        if not isinstance(values, list) or not all(isinstance(value, str) and value for value in values):
            raise self.error(key, f'must be a list of texts such as ["a", "b"], not {values!r}')
        return values

    def ports(self, key: str) -> range:
        """One port or "low-high". All ports if the key is absent."""
        value = self.value(key, "0-65535")
        bounds = [bound.strip() for bound in str(value).split("-")]
        if len(bounds) > 2 or not all(map(str.isdecimal, bounds)) or not int(bounds[0]) <= int(bounds[-1]) <= 65535:
            raise self.error(key, f'must be a port or a range such as "5000-5010", not {value!r}')
        return range(int(bounds[0]), int(bounds[-1]) + 1)

    def addresses(self, key: str) -> range:
        """One IPv4 address or a prefix, as integers. All addresses if the key is absent."""
        if key not in self:
            return range(2**32)
        from ipaddress import IPv4Network

        text = self.text(key)
        try:
            network = IPv4Network(text.strip(), strict=False)
        except ValueError:
            raise self.error(key, f'must be an IPv4 address or a prefix such as "10.0.3.0/24", not {text!r}') from None
        return range(int(network.network_address), int(network.broadcast_address) + 1)

    def tables(self, key: str) -> list["Settings"]:
        values = self.value(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            raise self.error(key, f"must be a list of tables, each headed [[{key}]]")
        starts = self._offsets(rf"^[ \t]*\[\[\W*{re.escape(key)}\W*?\]\]") or self._offsets(
            r"[\[,]\s*\{", self._offset_of(key)
        )
        source = self._source if len(starts) >= len(values) else ""
        tables = [
            Settings(value, f"{self._place}{key} entry {n + 1}: ", source, starts[n] if source else 0)
            for n, value in enumerate(values)
        ]
        self._children += tables
        return tables

    def reject_unknown_keys(self) -> None:
        for key in self._values:
            if key not in self._asked:
                raise ValueError(f"{self._place}unknown key {key!r}{hint(key, self._asked)}{self._line_of(key)}")
        for child in self._children:
            child.reject_unknown_keys()

    def _line_of(self, key: str) -> str:
        """tomllib keeps no places, so the key is looked for. A missing one gets the line of its table."""
        offset = self._offset_of(key) if key in self._values else self._start
        return f" (at line {self._source.count(chr(10), 0, offset) + 1})" if self._source and offset else ""

    def _offset_of(self, key: str) -> int:
        found = self._offsets(rf"""(^|[{{,\[]|(?<=\{{))[ \t"']*{re.escape(key)}[ \t"']*[=.\]]""", self._start)
        return found[0] if found else self._start

    def _offsets(self, pattern: str, start: int = 0) -> list[int]:
        """Of the last character of each match outside comments."""
        if not self._source:
            return []
        text = re.sub(r"(?m)^[ \t]*#.*", lambda comment: " " * len(comment[0]), self._source)
        return [match.end() - 1 for match in re.compile(pattern, re.MULTILINE).finditer(text, start)]


class Limits:
    """The settings that every type shares and the runtime enforces."""

    def __init__(self, settings: Settings) -> None:
        self.burst_bytes = settings.integer("burst_bytes", 65536)
        self._queue_bytes = settings.integer("queue_bytes", least=1514) if "queue_bytes" in settings else None
        self.log_lines_per_s = settings.integer("log_lines_per_s", 1000)

    def queue_bytes_at(self, rate_mbps: float) -> int:
        """TCP needs a queue that holds about a round trip's worth to keep an instance busy."""
        return self._queue_bytes or max(131072, min(round(rate_mbps * 125 * _QUEUE_MS), 1 << 24))


def hint(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that does not exist."""
    from difflib import get_close_matches

    choices = sorted(known)
    nearest = get_close_matches(name.lower(), choices, n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else f"; choose from {', '.join(choices)}"


def read_settings(path: str | os.PathLike[str] | None) -> Settings:
    if path is None:
        return Settings()
    import tomllib

    try:
        with open(path, "rb") as file:
            raw = file.read()
        text = raw.decode("utf-16" if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
        settings = Settings(tomllib.loads(text), f"{path}: ", text)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if (version := settings.integer("version", CONFIG_VERSION, least=1)) > CONFIG_VERSION:
        raise settings.error("version", f"is {version}, and this release reads up to {CONFIG_VERSION}; upgrade cluspr")
    return settings
