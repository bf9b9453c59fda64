"""JSON and YAML, within the limits, and with no key given twice."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from topologies import limits
from topologies.errors import FormatError, shown
from topologies.parsing.source import Source

# Finding a field's line means parsing again, slowly. In larger files the field alone must do.
_LOCATED_CHARACTERS = 4 * limits.MIB
_CONTAINERS = frozenset((dict, list))


def is_json(source: Source) -> bool:
    return bool(re.match(r"\s*(\{|\[\s*[\[{\]])", source.text))


@contextmanager
def document_of(source: Source, value_limit: int = limits.JSON_VALUES) -> Iterator[Any]:
    """The file's content. Errors raised while it is used get the file's name and the line of their field."""
    name = source.name.lower()
    as_json = name.endswith(".json") or (is_json(source) and not name.endswith((".yaml", ".yml")))
    with source.blamed():
        if as_json:
            document = _parse_json(source.text, value_limit)
        else:
            from topologies.parsing.yaml_text import parse_yaml

            document = parse_yaml(source.text)
        try:
            yield document
        except FormatError as error:
            if error.file is None and error.field and not error.line and len(source.text) < _LOCATED_CHARACTERS:
                from topologies.parsing.yaml_text import line_of

                error.line = line_of(source.text, error.field)
            raise


def records(document: dict[str, Any], key: str, limit: int, things: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The mappings that are listed under `key`, each with its index."""
    if not isinstance(document[key], list):
        raise FormatError(f"must be a list, not {shown(document[key])}", key)
    limits.check_count(len(document[key]), limit, things)
    for index, record in enumerate(document[key]):
        if not isinstance(record, dict):
            raise FormatError(f"must be a mapping, not {shown(record)}", key, index)
        yield index, record


def member(record: dict[str, Any], *keys: str) -> Any:
    """The value of the first of `keys` that is there."""
    for key in keys:
        if key in record:
            return record[key]
    raise FormatError(f"{keys[0]} is missing")


def _parse_json(text: str, value_limit: int) -> Any:
    containers = text.count("{") + text.count("[")
    limits.check_count(text.count(",") + 3 * containers, value_limit, "values")
    try:
        document = json.loads(text, object_pairs_hook=_mapping)
    except json.JSONDecodeError as error:
        ahead = text[error.pos : error.pos + 1]
        hint = "; JSON has no comments, and no comma before a closing bracket" if ahead in ("/", "#", "]", "}") else ""
        raise FormatError(f"not valid JSON: {error.msg} (column {error.colno}){hint}", line=error.lineno) from None
    except RecursionError:
        limits.check_nesting(limits.NESTING + 1)
        raise
    except FormatError:
        if len(text) < _LOCATED_CHARACTERS:
            _locate_repeated_key(text)
        raise
    except ValueError:
        raise FormatError("not valid JSON: a number has thousands of digits") from None
    level, depth = [[document]], 0
    while level := [inner for item in level for inner in _members(item) if type(inner) in _CONTAINERS]:
        depth += 1
        limits.check_nesting(depth)
    return document


def _members(container: Any) -> Any:
    return container.values() if type(container) is dict else container


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise FormatError(f"the key {shown(key)} is given twice")
    return mapping


def _locate_repeated_key(text: str) -> None:
    """Raise the same error with its line, which the YAML parser knows and the JSON parser does not."""
    from topologies.parsing.yaml_text import parse_yaml

    try:
        parse_yaml(text)
    except FormatError as error:
        if error.cause.endswith("is given twice"):
            raise error from None
