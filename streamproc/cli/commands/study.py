"""`streamproc study`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import Overrides, Scheduler, Workers, progress_bar


def study(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME_OR_FILE", help="Studies, TOML files or folders. None lists the studies."
        ),
    ] = None,
    size: Annotated[
        str, typer.Option(metavar="NAME", help="quick, full, or another size that the study defines.")
    ] = "quick",
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")] = Path(
        "out/studies"
    ),
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Picks the scenes, in place of the file's seed.")
    ] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Run again the trials that DIR already holds.")
    ] = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overrides: Overrides = None,
) -> None:
    """Run a sweep of settings, and write a table and plots. It resumes where it was interrupted."""
    import logging

    from streamproc.logs import configure_logging
    from streamproc.studies.runner import Runner
    from streamproc.studies.sweep import find_studies, load_sweep, read_study, shipped_studies
    from streamproc.studies.table import as_lines

    if not names:
        for name, path in shipped_studies().items():
            members = ", ".join(each.stem for each in find_studies(name))
            print(f"{name:24} {f'All of: {members}' if path.is_dir() else read_study(path).description}")
        return
    configure_logging(logging.WARNING)
    sweeps = [load_sweep(path, size, overrides or (), seed) for name in names for path in find_studies(name)]
    runner = Runner(out)
    with progress_bar() as progress:
        task = progress.add_task("trials")
        runner.run(
            sweeps,
            lambda done, total: progress.update(task, completed=done, total=total),
            scheduler,
            workers,
            fresh,
        )
    for sweep in sweeps:
        print(f"{sweep.name} ({size}), with 95% intervals")
        print(f"{as_lines(runner.report(sweep), sweep.file.plot.y)}\nresults: {runner.folder(sweep)}\n")
