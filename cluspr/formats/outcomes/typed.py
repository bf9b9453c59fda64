"""Reads a JSON document into a dataclass. Other programs write results too, so unknown keys are passed over."""

from functools import cache
from typing import Any, TypeVar, cast

from topologies.errors import FormatError, shown

Value = TypeVar("Value")


@cache
def _adapter(kind: type) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    # A dataclass takes no settings of its own, but inherits those of what it is in.
    return TypeAdapter(tuple[kind], config=ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True))  # type: ignore[valid-type]


def read_dataclass(kind: type[Value], document: dict[str, Any]) -> Value:
    """A null counts as not given."""
    from pydantic import ValidationError

    try:
        given = {key: value for key, value in document.items() if value is not None}
        return cast(Value, _adapter(cast(type, kind)).validate_python((given,))[0])
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        _, *field = first["loc"]
        if first["type"] == "missing":
            raise FormatError(f"{field[-1]} is missing", *field[:-1]) from None
        wanted = {"tuple_type": "must be a list", "dataclass_type": "must be a mapping"}.get(first["type"])
        cause = wanted or first["msg"].replace("Input should", "must").partition(",")[0]
        raise FormatError(f"{cause}, not {shown(first['input'])}", *field) from None
