"""Tables with a header, as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from streamproc.errors import InputError
from streamproc.textfile.decoding import read_text
from streamproc.textfile.numbers import decimal_mark, is_number, parse_number
from streamproc.textfile.times import TIME_UNITS, day_comes_first, parse_time_ns

_SEPARATORS = ",;\t| "
_HEADER_WITHIN_ROWS = 100
# Not #N/A or #DIV/0!, which are faults.
_COMMENT_OR_TOTAL = re.compile(r"(?i)#(?!N/A|[A-Z/0]+[!?])|totals?:?$")
_UNITS = {
    unit: unit for unit in (*TIME_UNITS, "m", "km", "cm", "mm", "um", "ft", "au", "deg", "rad", "px")
} | {
    spelling: unit
    for unit, spellings in {
        "s": "sec secs seconds",
        "ms": "msec milliseconds",
        "us": "μs microseconds",
        "ns": "nanoseconds",
        "m": "metres meters",
        "km": "kilometres kilometers",
        "mm": "millimetres millimeters",
        "um": "μm microns micrometres micrometers",
        "ft": "feet",
        "deg": "° degrees",
        "rad": "radians",
        "px": "pixels",
        "": "utc",
    }.items()
    for spelling in spellings.split()
}


@dataclass(frozen=True)
class Row:
    """`cells` holds the columns that were asked for and found, under the caller's names."""

    path: Path
    line: int
    cells: Mapping[str, str]
    mark: str | None

    def error(self, cause: object) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def number(self, column: str, default: float | None = None) -> float:
        """A finite number. `default` stands in for a blank cell or a missing column."""
        if default is not None and not self.cells.get(column):
            return default
        with self.blaming(column):
            return parse_number(self.cells.get(column, ""), self.mark)

    @contextmanager
    def blaming(self, column: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(f"{column}: {error}") from None


@dataclass(frozen=True)
class Table:
    """`units` has an entry for each column found: "km" for `Alt (km)` or `alt_km`, and "" for none."""

    path: Path
    header_line: int
    units: Mapping[str, str]
    rows: Sequence[Row]

    def has(self, *columns: str) -> bool:
        return all(column in self.units for column in columns)

    def error(self, cause: object) -> InputError:
        return InputError(f"{self.path}, line {self.header_line}: {cause}")

    def times_ns(self, *columns: str, day_first: bool | None = None) -> list[int]:
        """Unix time of each row, from one column or from a date and a time column."""
        texts = [" ".join(row.cells[column] for column in columns) for row in self.rows]
        day_first, unit = day_comes_first(texts) if day_first is None else day_first, self.units[columns[-1]]
        times = []
        for row, text in zip(self.rows, texts, strict=True):
            with row.blaming(columns[-1]):
                times.append(parse_time_ns(text, unit, day_first, row.mark))
        # Numbers of this size are seconds of the day, and also the dates of spreadsheets and astronomers.
        seconds_or_days = times and all(3e13 < time < 7e13 for time in times) and is_number(texts[0])
        if seconds_or_days and unit not in TIME_UNITS:
            names = " or ".join(f"'{columns[-1]} ({each})'" for each in ("s", "excel", "mjd"))
            raise self.rows[0].error(f"{texts[0]} may be seconds or days; name the column {names}")
        return times


def read_table(path: Path, columns: Mapping[str, Sequence[str]], max_bytes: int = -1) -> Table:
    """Find the header that names most of `columns`, a map from each name to its other spellings.

    Letter case, spaces, punctuation and a unit do not count in a name. Of two spellings of one name, the
    earlier is used. Other columns are ignored.
    """
    known = {_key(spelling): name for name, others in columns.items() for spelling in (name, *others)}
    text = read_text(path, max_bytes)
    separator, header_line, header = _find_header(path, text, known)
    places, units = dict[str, int](), dict[str, str]()
    for spelling, name in known.items():
        found = [(index, each[1]) for index, each in enumerate(header) if each and each[0] == spelling]
        if found and name not in places:
            if len(found) > 1:
                raise InputError(f"{path}, line {header_line}: more than one column gives {name}")
            places[name], units[name] = found[0]
    records: list[tuple[int, dict[str, str]]] = []
    for line, cells in _records(path, text, separator):
        if line <= header_line or _COMMENT_OR_TOTAL.match(cells[0]):
            continue
        if any(cells[len(header) :]):
            hint = "with decimal commas, separate by semicolons"
            raise InputError(f"{path}, line {line}: more values than the header's {len(header)}; {hint}")
        named = {name: cells[index] if index < len(cells) else "" for name, index in places.items()}
        given = {name: _UNITS[_key(cell)] for name, cell in named.items() if _key(cell) in _UNITS}
        # Under the header may stand a row of units, or of dashes.
        if not records and (given or not any(map(_key, cells))) and not any(map(is_number, cells)):
            units |= given
        else:
            records.append((line, named))
    used = [cell for _, named in records for cell in named.values()]
    mark = decimal_mark(used) or ("," if separator == ";" and any("," in cell for cell in used) else None)
    return Table(path, header_line, units, [Row(path, line, named, mark) for line, named in records])


def _find_header(
    path: Path, text: str, known: Mapping[str, str]
) -> tuple[str, int, list[tuple[str, str] | None]]:
    """The separator, line and columns of the first row that names most."""
    head = "\n".join(text.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS])
    rows = [
        (separator, line, [_column(cell, known) for cell in cells])
        for separator in _SEPARATORS
        for line, cells in _records(path, head, separator)
    ]
    best = max(rows, key=lambda row: len({known[each[0]] for each in row[2] if each}), default=None)
    if best is None or not any(best[2]):
        names = ", ".join(list(dict.fromkeys(known.values()))[:16])
        raise InputError(f"{path}: no header names any of the columns {names}")
    return best


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its first line."""
    if separator == " ":
        # A mark before a header must not count as a column.
        text = re.sub(r"(?m)^ *# +", "#", text.replace("\t", " "))
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _key(name: str) -> str:
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKC", name).casefold())


def _column(title: str, known: Mapping[str, str]) -> tuple[str, str] | None:
    """The known spelling in a column's title, and its unit."""
    title = unicodedata.normalize("NFKC", title)
    if (split := re.fullmatch(r"(.+?)[\s_/]*[(\[](.*)[)\]]", title)) and _key(split[1]) in known:
        return _key(split[1]), _UNITS.get(_key(split[2]), _key(split[2]))
    if _key(title) in known:
        return _key(title), _key(title) if _key(title) in ("jd", "mjd") else ""
    split = re.fullmatch(r"(.+)[\s_/-](\S+)", title)
    if split and _key(split[1]) in known and _key(split[2]) in _UNITS:
        return _key(split[1]), _UNITS[_key(split[2])]
    return None
