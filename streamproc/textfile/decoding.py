"""Bytes to text."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

import structlog

from streamproc.errors import InputError

log = structlog.get_logger()

CODE_PAGES = (
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac-roman"),
)
"""What Windows and old Macs write. Nothing in a file tells them apart, so `decode` shows all as cp1252."""

# UTF-32's marks come first, because the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_JSON_STRING = r'("(?:[^"\\\n]|\\.)*")'
_JSON_COMMENT = re.compile(_JSON_STRING + r"|//.*")
_JSON_LAST_COMMA = re.compile(_JSON_STRING + r"|,(?=\s*[]}])")
_TOML_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\xa0\u202f\u3000]""")
_TOML_HINTS = {
    r'".*\\': "write paths with / or in 'single quotes'",
    r"= *-?\d+,\d": "write decimals with a point",
    "[“”‘’]": "use straight quotes",
    r"= *(True|False|TRUE|FALSE)": "write true and false in lower case",
    r"= *[A-Za-z]": "put text in quotes",
}


def decode(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a mark. A byte that is not UTF-8 is taken as cp1252."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    head = raw[:256]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return raw.decode(encoding, "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeError:
        return raw.decode("utf-8-sig", "surrogateescape").translate(_STRAY_BYTES)


def read_text(path: Path, max_bytes: int = -1) -> str:
    """The text with `\\n` for every line end. Lines keep their numbers."""
    text = decode(_read_bytes(path, max_bytes))
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").replace("\ufeff", "")
    return _CODE_FENCE.sub("", text)


def _read_bytes(path: Path, max_bytes: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_json(path: Path) -> Any:
    """JSON, forgiving `//` comments and a comma after the last item."""
    text = read_text(path)
    for pattern in (_JSON_COMMENT, _JSON_LAST_COMMA):
        text = pattern.sub(lambda match: match[1] or "", text)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    """TOML, forgiving the no-break spaces of text that was copied from a web page."""
    text = _TOML_SPACE.sub(lambda match: match[1] or " ", read_text(path))
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else text.rstrip().count("\n") + 1
        line = text.split("\n")[number - 1].strip()
        hint = next((f"; {hint}" for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path}, line {number}: not valid TOML: {cause}, in {line[:80]!r}{hint}") from None
    if not repr(values).isascii() and _is_in_a_code_page(_read_bytes(path)):
        log.warning("text read as Western European", file=str(path), fix="save the file as UTF-8")
    return values


def _is_in_a_code_page(raw: bytes) -> bool:
    return b"\0" not in raw and decode(raw) != raw.decode("utf-8-sig", "replace")
