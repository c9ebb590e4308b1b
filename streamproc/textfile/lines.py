"""Files of words and numbers with no header, as research codes write them."""

import re
from dataclasses import dataclass
from pathlib import Path

from streamproc.errors import InputError
from streamproc.textfile.decoding import read_text
from streamproc.textfile.numbers import decimal_mark, parse_number

_COMMENT = re.compile(r'^"?#.*|\s#(?:\s.*|$)|\s#[^\W\d].*')
_SPACED_NUMBERS = re.compile(r"\d\s+[-+−.]?\d")
_SAMPLE_LINES = 400


@dataclass(frozen=True, slots=True)
class Line:
    """A line that holds something. `number` counts every line of the file from 1."""

    path: Path
    number: int
    words: list[str]
    mark: str | None

    def error(self, cause: object) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def numbers(self, start: int = 0, stop: int | None = None) -> list[float]:
        """`words[start:stop]` as finite numbers."""
        if stop is not None and len(self.words) < stop:
            raise self.error(f"expected at least {stop} values, found {len(self.words)}")
        try:
            return [parse_number(word, self.mark) for word in self.words[start:stop]]
        except InputError as error:
            raise self.error(error) from None

    def integers(self, start: int = 0, stop: int | None = None) -> list[int]:
        values = self.numbers(start, stop)
        for value in values:
            if not value.is_integer():
                raise self.error(f"{value} is not a whole number")
        return [int(value) for value in values]


def read_lines(path: Path, max_bytes: int = -1, max_words: int = -1) -> list[Line]:
    """Lines split at semicolons, commas or white space, whichever the file uses.

    Blank lines and `#` comments are left out. A title is not: `is_number(line.words[0])` tells.
    """
    texts = read_text(path, max_bytes).split("\n")
    texts = [(_COMMENT.sub("", text.strip()) if "#" in text else text).strip() for text in texts]
    separator = _separator([text for text in texts if text][:_SAMPLE_LINES])
    split = [
        (number, words)
        for number, text in enumerate(texts, 1)
        if (words := _words(text, separator, max_words))
    ]
    mark = decimal_mark(word for _, words in split for word in words)
    return [Line(path, number, words, mark) for number, words in split]


def _separator(texts: list[str]) -> str | None:
    with_digits = [text for text in texts if re.search(r"\d", text)]
    if 2 * sum(";" in text for text in with_digits) >= max(len(with_digits), 1):
        return ";"
    # Between numbers that white space already parts, a comma is a decimal mark.
    commas = sum("," in text and not _SPACED_NUMBERS.search(text) for text in with_digits)
    return "," if 2 * commas >= max(len(with_digits), 1) else None


def _words(text: str, separator: str | None, most: int) -> list[str]:
    words = [word.strip().strip('"') for word in text.split(separator, most)[: most if most > 0 else None]]
    while words and not words[-1]:
        words.pop()
    return words
