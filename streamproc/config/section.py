"""The base of every table of settings, and readable validation errors."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from streamproc.errors import InputError

_LONGEST_CAUSE = 300


class Section(BaseModel):
    """A TOML table. A key that it does not know is an error that names the nearest real one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                nearest = get_close_matches(str(key).lower(), cls.model_fields, 1)
                known = ", ".join(cls.model_fields) or "none"
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"the keys here are: {known}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], table: str = "") -> Self:
        """Validate `values`, which stand under `table` in the configuration."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(explain(error, table)) from None


def explain(error: ValidationError, prefix: str = "") -> str:
    """The first few problems as `dotted.key: cause`, without echoing the values."""
    problems = []
    for problem in error.errors(include_url=False, include_input=False)[:3]:
        where = ".".join(str(part)[:64] for part in (prefix, *problem["loc"]) if part != "")
        cause = problem["msg"].removeprefix("Value error, ").replace("a valid tuple", "a list, as in [1, 2]")
        if len(cause) > _LONGEST_CAUSE:
            cause = f"{cause[:_LONGEST_CAUSE].rsplit(' ', 1)[0]} …"
        problems.append(f"{where}: {cause}" if where else cause)
    return "; ".join(problems)
