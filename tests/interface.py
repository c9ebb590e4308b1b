"""Every command, flag, setting and name that users may write. Run it to print `tests/api/interface.txt`."""

from typing import get_args

from pydantic import BaseModel
from typer.main import get_command

from streamproc.cli.main import app
from streamproc.config.load import preset_names
from streamproc.config.root import Config
from streamproc.models.model import Model
from streamproc.models.registry import MODELS
from streamproc.plugins import resolve
from streamproc.projection.projector import PROJECTORS
from streamproc.solvers.solver import SOLVERS
from streamproc.studies.study import KINDS, Study
from streamproc.studies.study_file import StudyFile
from streamproc.studies.sweep import shipped_studies
from streamproc.wire.inbound import INBOUND
from streamproc.wire.outbound import OUTBOUND
from streamproc_sim.scenario import SCENES, Scenario


def fields(prefix, kind):
    """Dotted names, through unions, tuples and maps."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield from list(fields(f"{prefix}{name}.", field.annotation)) or [prefix + name]
    for inner in get_args(kind):
        yield from fields(prefix, inner)


def setting_names():
    names = [*fields("", Config)]
    for table, known, base in (("model", MODELS, Model), ("simulator", SCENES, Scenario)):
        for name in known:
            names += fields(f"{table}[{name}].", resolve(table, name, known, base).Settings)
    return names


def interface():
    lines = {f"setting {name}" for name in setting_names()}
    for name, command in get_command(app).commands.items():
        lines |= {
            f"command {name} {flag}" for each in command.params for flag in each.opts + each.secondary_opts
        }
    for topic, message in (INBOUND | OUTBOUND).items():
        lines |= {f"wire {name}" for name in fields(f"{topic}.", message)}
    for kind, names in (("preset", preset_names()), ("method", SOLVERS | MODELS), ("projector", PROJECTORS)):
        lines |= {f"{kind} {name}" for name in names}
    lines |= {f"scene {name}" for name in SCENES} | {f"study {name}" for name in shipped_studies()}
    lines |= {f"study key {name}" for name in fields("", StudyFile)}
    for name in KINDS:
        options = resolve("kind", name, KINDS, Study).Options
        lines |= {f"study option {each}" for each in fields(f"{name}.", options)}
    return lines


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
