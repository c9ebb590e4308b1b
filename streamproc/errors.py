"""The exceptions that users are meant to see, and wording for them."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """A message, file or setting is wrong. The text names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """The daemon could not go on, or left results unwritten. Commands exit with status 1."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to end a message with, if one of the known names is near."""
    return "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, list(known), 1))


def write_failure(error: OSError) -> str:
    """The cause. For a file where a folder should be, the system says only that it exists."""
    if isinstance(error, FileExistsError | NotADirectoryError) and error.filename:
        path = Path(error.filename)
        in_the_way = [each for each in (path, *path.parents) if each.is_file()]
        if in_the_way:
            return f"{in_the_way[0]} is a file, not a folder"
    return error.strerror or str(error)
