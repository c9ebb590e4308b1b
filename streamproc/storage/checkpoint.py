"""Where the daemon stands, in a small JSON file. The frames themselves are in its recordings."""

import json
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from streamproc.config.root import Config
from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.pipeline.admission.ledger import LedgerState
from streamproc.pipeline.supervisor import PassRecord
from streamproc.storage.atomic import replacing
from streamproc.wire.base import Name

FORMAT_VERSION = 1


class Checkpoint(BaseModel):
    """`first_recording` numbers the first file whose times of arrival belong with these. `attempts` counts
    restarts that died before they had caught up. `folders` names the passes that have products so far."""

    model_config = ConfigDict(defer_build=True)

    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    first_recording: int
    attempts: int = 0
    books: LedgerState
    passes: dict[int, PassRecord]
    folders: list[Name]

    def save(self, path: Path) -> None:
        with replacing(path) as scratch:
            scratch.write_text(self.model_dump_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            fields = json.loads(path.read_bytes())
            version = fields["format_version"]
            if version <= FORMAT_VERSION:
                return cls.model_validate(fields)
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {explain(error)}") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        raise InputError(f"{path} has format version {version}: upgrade streamproc")


def result_settings(config: Config) -> dict[str, Any]:
    """The settings that must not change within a pass. Defaults are left out, as a release may add keys."""
    tables = {"calibration", "volume", "solver", "window", "model"}
    return config.model_dump(mode="json", include=tables, exclude_defaults=True)
