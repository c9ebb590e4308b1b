"""The one exception that users are meant to see."""


class InputError(ValueError):
    """A message, file or setting is wrong. The text names the cause; commands exit with status 2."""
