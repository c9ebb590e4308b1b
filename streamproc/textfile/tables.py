"""Tables with a header, as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from streamproc.errors import InputError
from streamproc.textfile.decoding import read_text
from streamproc.textfile.numbers import decimal_mark, is_number, parse_number
from streamproc.textfile.times import TIME_UNITS, day_comes_first, parse_time_ns
from streamproc.textfile.titles import UNITS, Title, Titles, key_of

_SEPARATORS = ",;\t| "
_HEADER_WITHIN_ROWS = 100
# Not #N/A or #DIV/0!, which are faults.
_COMMENT_OR_TOTAL = re.compile(r"(?i)#(?!N/A|[A-Z/0]+[!?])|totals?:?$")
# What a time's title may say of its spelling, as in `date (dd/mm/yyyy)`.
_TIME_FORMAT = re.compile(
    r"(iso(8601)?|rfc3339|text|string|doy|date|time|datetime|days?|d|[ymdhstzf]{3,})?"
    r"|(s|seconds)?(since)?(epoch|1970(0101(t?0+z?)?)?)"
)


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
    """`units` has an entry for each column found: "km" for `Alt (km)` or `alt_km`, and "" for none.

    `tags` likewise has "ecef" for `x_ecef`. `preamble` is the text above the header.
    """

    path: Path
    header_line: int
    units: Mapping[str, str]
    rows: Sequence[Row]
    tags: Mapping[str, str] = field(default_factory=dict)
    preamble: str = ""

    def has(self, *columns: str) -> bool:
        return all(column in self.units for column in columns)

    def error(self, cause: object) -> InputError:
        return InputError(f"{self.path}, line {self.header_line}: {cause}")

    def times_ns(
        self, *columns: str, day_first: bool | None = None, scale: str = "utc", as_tai: bool = False
    ) -> list[int]:
        """Unix time or TAI of each row, from one column or from a date and a time column."""
        for column in columns:
            if (unit := self.units[column]) not in TIME_UNITS and not _TIME_FORMAT.fullmatch(unit):
                raise self.error(f"{column} is marked {unit!r}, which is no unit or time scale that is known")
        texts = [" ".join(row.cells[column] for column in columns) for row in self.rows]
        day_first = day_comes_first(texts) if day_first is None else day_first
        # Numbers of this size are seconds of the day, and also the dates of spreadsheets and astronomers.
        if unit not in TIME_UNITS and texts and is_number(texts[0]):
            numbers = (row.number(columns[-1], 0.0) for row in self.rows if is_number(row.cells[columns[-1]]))
            if unit in ("d", "day", "days") and self.rows[0].number(columns[-1]) < 2e6:
                raise self.error(f"days since when? Name the column mjd, jd or '{columns[-1]} (excel)'")
            if all(3e4 < number < 7e4 for number in numbers):
                names = " or ".join(f"'{columns[-1]} ({each})'" for each in ("s", "excel", "mjd"))
                raise self.rows[0].error(f"{texts[0]} may be seconds or days; name the column {names}")
        times = []
        for row, text in zip(self.rows, texts, strict=True):
            with row.blaming(columns[-1]):
                times.append(parse_time_ns(text, unit, day_first, row.mark, scale, as_tai))
        return times


def read_table(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    max_bytes: int = -1,
    tags: Mapping[str, Mapping[str, str]] | None = None,
) -> Table:
    """Find the header that names most of `columns`, a map from each name to its other spellings.

    Letter case, spaces, punctuation and a unit do not count in a name, nor do the words that `tags` has for
    it. Of two titles for one name, that with the earlier tag or spelling is used. Other columns are ignored.
    """
    titles, text = Titles(columns, tags or {}), read_text(path, max_bytes)
    separator, header_line, header = _find_header(path, text, titles)
    if not any(header):
        raise InputError(f"{path}: no header names any of the columns {', '.join(list(columns)[:16])}")
    places, found = dict[str, int](), dict[str, Title]()
    # Beside `time_utc`, a bare `time` is often the seconds since the start.
    for *_, index, title in sorted(
        (each.rank, each.tag != "utc", each.tag, index, each) for index, each in enumerate(header) if each
    ):
        if title.name not in found:
            places[title.name], found[title.name] = index, title
        elif (title.rank, title.tag) == (found[title.name].rank, found[title.name].tag):
            raise InputError(f"{path}, line {header_line}: more than one column gives {title.name}")
    records: list[tuple[int, dict[str, str]]] = []
    for line, cells in _records(path, text, separator):
        if line <= header_line or _COMMENT_OR_TOTAL.match(cells[0]):
            continue
        if any(cells[len(header) :]):
            hint = "with decimal commas, separate by semicolons"
            raise InputError(f"{path}, line {line}: more values than the header's {len(header)}; {hint}")
        named = {name: cells[index] if index < len(cells) else "" for name, index in places.items()}
        # Under the header may stand a row of units, or of dashes.
        if not records and not any(map(is_number, cells)):
            noted = {name: titles.noted(found[name], cell) for name, cell in named.items()}
            if any(key_of(named[n]) in UNITS or noted[n].tag != found[n].tag for n in named) or not any(
                map(key_of, cells)
            ):
                found |= {
                    n: each for n, each in noted.items() if key_of(named[n]) in UNITS or n in (tags or ())
                }
                continue
        records.append((line, named))
    used = [cell for _, named in records for cell in named.values()]
    mark = decimal_mark(used) or ("," if separator == ";" and any("," in cell for cell in used) else None)
    return Table(
        path,
        header_line,
        {name: each.unit for name, each in found.items()},
        [Row(path, line, named, mark) for line, named in records],
        {name: each.tag for name, each in found.items()},
        "\n".join(text.split("\n", header_line)[: header_line - 1]),
    )


def _find_header(path: Path, text: str, titles: Titles) -> tuple[str, int, list[Title | None]]:
    """The separator, line and titles of the first row that names most."""
    head = "\n".join(text.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS])
    rows = [
        (separator, line, [None if cell[:1].isdigit() else titles.read(cell) for cell in cells])
        for separator in _SEPARATORS
        for line, cells in _records(path, head, separator)
    ]
    return max(rows, key=lambda row: len({each.name for each in row[2] if each}), default=(",", 0, []))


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
