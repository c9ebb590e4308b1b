import pytest

from streamproc.errors import InputError
from streamproc.textfile import parse_number, parse_time_ns, read_json, read_lines, read_table, read_text

NOON_NS = 1_710_417_600 * 10**9  # 2024-03-14T12:00:00Z
COLUMNS = {"file": ("image",), "time": ("jd",), "x": (), "alt": ("altitude",)}
CLEAN = "file,time,x,alt\né 1.png,2024-03-14T12:00:00Z,1.5,1200\nb.png,2024-03-14T12:00:01Z,-0.25,3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("1.5", "1,5").replace("0.25", "0,25")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "f.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "f.txt"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, line_end):
    assert read_text(saved(f"café €{line_end}two{line_end}".encode(encoding))) == "café €\ntwo\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        SEMICOLONS.replace("1200", "1\u00a0200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", ").replace("-0", "−0"),
        CLEAN.replace(",", "   ").replace("é 1.png", '"é 1.png"').replace("file", "# file"),
        "sep=;\nPoses; by time\n\n" + SEMICOLONS + ";;;\n",
        CLEAN.replace("file,time,x,alt", "# Image , TIME (UTC),X,Altitude"),
        CLEAN.replace("\n", ",\n").replace("\nb", "\n\n# a note\nb") + "Total,,1.25,1203\n",
        CLEAN.replace("alt\n", "alt\n,,m,m\n"),
        CLEAN.replace("alt\n", "alt\n,,-,-\n"),
        CLEAN.replace("2024-03-14T", "14/03/2024 "),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_tables_as_people_save_them(saved, text):
    table = read_table(saved(text), COLUMNS)
    values = [(row.cells["file"], row.number("x"), row.number("alt")) for row in table.rows]
    assert values == [("é 1.png", 1.5, 1200), ("b.png", -0.25, 3)]
    assert table.times_ns("time") == [NOON_NS, NOON_NS + 10**9]


@pytest.mark.parametrize("header", ["x,Alt (km)", "x,alt_km", "x,ALTITUDE [kilometres]", "x,alt\nm,km"])
def test_units_in_headers(saved, header):
    assert read_table(saved(f"{header}\n1,2\n"), COLUMNS).units["alt"] == "km"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('x,time\n\n"1,234",0\n', "line 3: x: '1,234' may mean 1.234 or 1234"),
        ("x,time\n1,5,0\n", "line 2: more values"),
        ("x,time\nn/a,0\n", "line 2: x: 'n/a' is not a number"),
        ("x,time\n#DIV/0!,0\n", "line 2: x: .* is not a number"),
        ("x,time\nnan,0\n", "line 2: x: .* not a finite"),
        ("x,time\n,0\n", "line 2: x: a number is missing"),
        ("x,time\n1,01/02/2024 10:00\n", "line 2: time: .* day or the month"),
        ("x,time\n1,13/02/2024\n1,02/13/2024\n", "line 3: time: .* no month"),
        ("x,time\n1,2024-01-02 10:00 IST\n", "line 2: time: .* 'IST' is ambiguous"),
        ("x,time\n1,45365.5\n1,45367.5\n", "line 2: .* seconds or days"),
        ("x,time\n1,soon\n", "line 2: time: 'soon' is not a time"),
        ("alt,alt_km\n1,2\n", "line 1: more than one column"),
        ("", "no header"),
    ],
)
def test_what_is_ambiguous_names_the_line_and_cause(saved, text, cause):
    with pytest.raises(InputError, match=rf"f\.txt.*{cause}"):
        table = read_table(saved(text), COLUMNS)
        [row.number("x") for row in table.rows], table.times_ns("time")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T12:00:00.5Z",
        "2024-03-14 17:30:00,5+0530",
        "2024-03-14 14:00:00.500 UTC+2",
        "2024/03/14 12:00:00.5",
        "2024:03:14 12:00:00.5",
        "2024-074T12:00:00.5",
        "20240314T120000.5Z",
        "20240314120000.5",
        "14.03.2024 12:00:00,5",
        "3/14/24 12:00:00.5 PM",
        "14-Mar-2024 12:00:00.5",
        "Thu, 14 March 2024 12:00:00.5 GMT",
        "March 14, 2024 12:00:00.5",
        "1710417600.5",
        "1710417600500",
        "1710417600500000",
        "1710417600500000000",
    ],
)
def test_spellings_of_a_time(text):
    assert parse_time_ns(text) == NOON_NS + 500_000_000


def test_times_keep_nanoseconds_and_follow_their_unit():
    assert parse_time_ns("2024-03-14T12:00:00.123456789") == NOON_NS + 123_456_789
    assert parse_time_ns("1710417600.123456789") == NOON_NS + 123_456_789
    assert parse_time_ns("2460384.0") == parse_time_ns("60383.5", "mjd") == NOON_NS
    assert parse_time_ns("45365.5", "excel") == NOON_NS
    assert parse_time_ns("01.02.2024") == parse_time_ns("2024-02-01")


@pytest.mark.parametrize(
    ("text", "value"), [("1.5D+02", 150), ("1.234,5", 1234.5), ("0,125", 0.125), ("１２", 12)]
)
def test_spellings_of_a_number(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    "row", ["1.5 -2 0.25", "1,5\t-2\t0,25", "1.5,-2,0.25", "1.5, -2, 0.25", "1,5;-2;0,25;"]
)
def test_lines_without_a_header(saved, row):
    lines = read_lines(saved(f"# title, 1\n\n{row}  # a note\n{row}\n"))
    assert [(line.number, line.numbers()) for line in lines] == [(3, [1.5, -2, 0.25]), (4, [1.5, -2, 0.25])]
    with pytest.raises(InputError, match=r"line 3: 1\.5 is not a whole number"):
        lines[0].integers()


def test_json_forgives_comments_and_last_commas(saved):
    assert read_json(saved('// note\n{"a": "x//y,]", "b": [1,],}')) == {"a": "x//y,]", "b": [1]}
    with pytest.raises(InputError, match="line 2: not valid JSON"):
        read_json(saved('{\n"a" 1}'))


def test_the_earlier_spelling_wins(saved):
    assert read_table(saved("altitude,alt\n1,2\n"), COLUMNS).rows[0].number("alt") == 2
