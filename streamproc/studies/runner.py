"""Runs the trials of sweeps that have not been run yet, and writes each sweep's results."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from streamproc.arrays import Array
from streamproc.storage.atomic import output_folder, replacing
from streamproc.studies.cluster import run_jobs
from streamproc.studies.plots import draw
from streamproc.studies.study import Result, Row, Study, Trial
from streamproc.studies.sweep import Sweep
from streamproc.studies.table import with_ratios, write_table
from streamproc.version import __version__

_FORMAT_VERSION = 1


class Runner:
    """Each result is a file in `out/trials`, named by a digest of all that it depends on."""

    def __init__(self, out: Path) -> None:
        self.out = output_folder(out / "trials").parent

    def run(
        self,
        sweeps: Sequence[Sweep],
        progress: Callable[[int, int], None] = lambda done, total: None,
        scheduler: str | None = None,
        workers: int | None = None,
        fresh: bool = False,
    ) -> None:
        """`fresh` first discards the results that these sweeps have."""
        studies = [point.study for sweep in sweeps for point in sweep.points]
        wanted = {self._path(study, t): (type(study), t) for study in studies for t in study.trials()}
        for path in wanted if fresh else ():
            path.unlink(missing_ok=True)
        due = [path for path in wanted if _load(path) is None]
        due.sort(key=lambda path: wanted[path][1].seed)
        done = len(wanted) - len(due)
        progress(done, len(wanted))
        for number, result in run_jobs(_run, [wanted[path] for path in due], scheduler, workers):
            with replacing(due[number]) as scratch:
                np.savez(scratch, **result)
            done += 1
            progress(done, len(wanted))

    def report(self, sweep: Sweep) -> list[Row]:
        """Write the table, the plots and a record of what was run into `folder(sweep)`."""
        folder, rows = self.folder(sweep), list[Row]()
        folder.mkdir(exist_ok=True)
        for point in sweep.points:
            results = [_load(self._path(point.study, trial)) or {} for trial in point.study.trials()]
            rows += [point.labels | row for row in point.study.summarise(results)]
            words = "_".join(re.sub(r"[^\w+-]+", "-", str(label)) for label in point.labels.values())
            point.study.keep(results, folder / (words[:120] or "result"))
        rows = with_ratios(rows, sweep.file.baseline)
        write_table(rows, folder / "table.csv")
        draw(rows, sweep.file.plot, f"{sweep.name} ({sweep.size})", folder)
        points = [
            {"labels": point.labels, "options": point.study.options.model_dump(mode="json")}
            | {"config": point.study.config.model_dump(mode="json", exclude_defaults=True)}
            for point in sweep.points
        ]
        record = {"format_version": _FORMAT_VERSION, "version": __version__, "size": sweep.size}
        record |= {"kind": sweep.file.kind, "seed": sweep.file.seed, "points": points}
        with replacing(folder / "study.json") as scratch:
            scratch.write_text(json.dumps(record, indent=1, default=str) + "\n", encoding="utf-8")
        return rows

    def folder(self, sweep: Sweep) -> Path:
        return self.out / f"{sweep.name}-{sweep.size}"

    def _path(self, study: Study, trial: Trial) -> Path:
        files = [value.stat() for _, value in trial.options if isinstance(value, Path) and value.exists()]
        identity = [
            [_FORMAT_VERSION, __version__, type(study).__module__, type(study).__name__],
            [
                trial.config.model_dump(mode="json", exclude_defaults=True),
                trial.options.model_dump(mode="json"),
            ],
            [trial.seed, trial.index, [(each.st_size, each.st_mtime_ns) for each in files]],
        ]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        return self.out / "trials" / f"{digest[:32]}.npz"


def _run(job: tuple[type[Study], Trial]) -> Result:
    return job[0].run(job[1])


def _load(path: Path) -> dict[str, Array] | None:
    """None for a result that is missing or damaged."""
    try:
        with path.open("rb") as file:
            return dict(np.load(file))
    except (OSError, ValueError, EOFError, BadZipFile):
        return None
