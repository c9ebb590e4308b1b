"""The one exception that users are meant to see, and wording for it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A message, file or setting is wrong. The text names the cause; commands exit with status 2."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to end a message with, if one of the known names is near."""
    return "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, list(known), 1))
