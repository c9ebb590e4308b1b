"""Users' text files, however they were saved. Every fault is an `InputError` that names file and line."""

from streamproc.textfile.decoding import CODE_PAGES, decode, read_json, read_text, read_toml
from streamproc.textfile.lines import Line, read_lines
from streamproc.textfile.numbers import is_number, parse_number
from streamproc.textfile.tables import Row, Table, read_table
from streamproc.textfile.times import parse_time_ns

__all__ = [
    "CODE_PAGES",
    "Line",
    "Row",
    "Table",
    "decode",
    "is_number",
    "parse_number",
    "parse_time_ns",
    "read_json",
    "read_lines",
    "read_table",
    "read_text",
    "read_toml",
]
