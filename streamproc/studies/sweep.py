"""Finding a study's file, and reading it as a sweep."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamproc.config.load import PRESETS
from streamproc.config.tables import as_table, flat, merged
from streamproc.errors import InputError, suggestion
from streamproc.studies.points import Point, points_of
from streamproc.studies.study_file import Size, StudyFile
from streamproc.textfile import read_toml

SHIPPED = PRESETS / "studies"


@dataclass(frozen=True)
class Sweep:
    name: str
    size: str
    file: StudyFile
    points: list[Point]


def shipped_studies() -> dict[str, Path]:
    """A folder stands for all the studies in it. Files that begin with `_` are only there to be extended."""
    paths = (path for path in sorted(SHIPPED.rglob("[!_]*")) if path.is_dir() or path.suffix == ".toml")
    return {path.stem: path for path in paths}


def find_studies(name: str) -> list[Path]:
    shipped = shipped_studies()
    # The results of a study lie in a folder of its name, which must not hide it.
    own = Path(name).is_file() or any(Path(name).glob("*.toml"))
    if not own and name not in shipped:
        nearest = suggestion(name, shipped)
        raise InputError(f"{name!r} is neither a file nor a study ({', '.join(shipped)}).{nearest}")
    path = Path(name) if own else shipped[name]
    return sorted(path.glob("[!_]*.toml")) if path.is_dir() else [path]


def read_study(path: Path) -> StudyFile:
    return StudyFile.parse(_read(path))


def load_sweep(
    path: Path, size: str = "quick", overrides: Iterable[str] = (), seed: int | None = None
) -> Sweep:
    """Every point is checked here, before anything runs. An override of a swept key ends its sweep."""
    try:
        file = read_study(path)
        if size not in file.sizes and size not in ("quick", "full"):
            raise InputError(
                f"no size {size!r}; the sizes are {', '.join({'quick': 0, 'full': 0} | file.sizes)}"
            )
        file = file.model_copy(
            update={"seed": file.seed if seed is None else seed, "baseline": flat(file.baseline)}
        )
        return Sweep(
            path.stem, size, file, points_of(file, file.sizes.get(size, Size()), overrides, path.parent)
        )
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def _read(path: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    """`extends` names a file beside this one, or a shipped study."""
    values = read_toml(path)
    if "extends" not in values:
        return values
    name = str(values.pop("extends"))
    base = (path.parent / name if (path.parent / name).is_file() else find_studies(name)[0]).resolve()
    if base in seen:
        raise InputError(f"extends: {name} ends up extending itself")
    inherited = _read(base, (*seen, base))
    if "sweep" in values:
        # A sweep of its own replaces the other's, with all that refers to that.
        sizes: dict[str, Any] = {
            name: size | {"sweep": {}}
            for name, size in as_table(inherited.get("sizes")).items()
            if isinstance(size, dict)
        }
        inherited |= {"sweep": {}, "baseline": {}, "sizes": sizes}
    return merged(inherited, values)
