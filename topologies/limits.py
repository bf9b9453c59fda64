"""How large input may be. Each limit is checked before the work that it bounds."""

from topologies.errors import FormatError

MIB = 2**20

FILE_BYTES = 64 * MIB
NETWORK_BYTES = 16 * MIB  # also a workbook, unpacked
YAML_BYTES = 6 * MIB
RESULT_BYTES = 256 * MIB
NESTING = 32
NODES = 5_000
LINKS = 50_000
NF_TYPES = 1_000
RESOURCES = 1_000  # named ones, of a node or an NF type
FLOWS = 250_000
EVENTS = 10_000
MATRICES = 10_000  # in one folder
SHEETS = 20  # searched in a workbook
CHAIN_LENGTH = 32
NAME_LENGTH = 200
LARGEST_NUMBER = 1e12
# Shortest paths add delays as exact integers, which holds for this much on each link of the longest path.
LINK_DELAY_MS = 100_000
JSON_VALUES = 5_000_000
RESULT_VALUES = 25_000_000
# YAML, XML and GML are parsed value by value in Python, so that fewer fit in the time that a refusal may take.
MARKUP_VALUES = 400_000
TABLE_ROWS = 1_100_000  # a spreadsheet's whole sheet, empty rows included


def check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise FormatError(f"too many {things}: the limit is {limit:,}")


def check_size(size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise FormatError(f"too large: the limit is {limit_bytes // MIB} MiB")


def check_nesting(depth: int) -> None:
    if depth > NESTING:
        raise FormatError(f"nested too deeply: the limit is {NESTING} levels")
