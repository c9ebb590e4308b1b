"""`streamproc reconstruct`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Overrides, Scheduler, progress_bar


def reconstruct(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SOURCE",
            help="Recordings, AWE files, or COLMAP, NeRF, Middlebury, CSV or lightcurve sets.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    config: Annotated[
        str | None,
        typer.Option(
            metavar="CONFIG",
            help=f"{CONFIG_HELP} Without one, a recording's own is used, or a volume is proposed.",
        ),
    ] = None,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes to share the sources.")
    ] = None,
) -> None:
    """Reconstruct volumes from recordings or from images with known cameras."""
    import logging
    import sys

    from streamproc.cli.batch import Job, advice_on_poor_fit, open_sources, run_elsewhere, run_here
    from streamproc.cli.report import describe_summary
    from streamproc.config.load import load_config
    from streamproc.datasets.autoconfig import as_toml, fit_to
    from streamproc.errors import InputError
    from streamproc.logs import configure_logging
    from streamproc.storage.recording.context import recorded_config
    from streamproc.storage.recording.reader import Recording
    from streamproc.wire.outbound import Summary

    configure_logging(logging.WARNING)
    settings, jobs = load_config(config, overrides or ()), []
    for source, data_set in open_sources(
        [each.absolute() for each in sources] if scheduler else sources, settings
    ):
        own = None
        if config is None and isinstance(data_set, Recording):
            own = recorded_config(data_set, overrides or (), out)
        try:
            fitted, added = fit_to(data_set, own or settings, bin_images=config is None)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        if added:
            print(f"# Proposed for {source}\n{as_toml(added)}\n", flush=True)
        jobs.append(Job(data_set, fitted))

    summaries: list[Summary] = []
    try:
        with progress_bar() as progress:
            if scheduler or (workers or 1) > 1:
                finished = run_elsewhere(jobs, out, scheduler, workers)
                for each in progress.track(finished, len(jobs), description="sources"):
                    summaries += each
            else:
                task = progress.add_task("frames", total=sum(len(job.data_set) for job in jobs))
                for job in jobs:
                    summaries += run_here(
                        job,
                        out,
                        lambda text: progress.update(task, description=text),
                        lambda: progress.advance(task),
                    )
    finally:
        for summary in summaries:
            print(f"{describe_summary(summary)}\nresults: {out / summary.pass_id}")
            if advice := advice_on_poor_fit(summary, (out / summary.pass_id / "swath.nc").exists()):
                print(advice, file=sys.stderr)
        for job in jobs:
            for loss in job.data_set.losses if isinstance(job.data_set, Recording) else ():
                print(loss)
    if not any(summary.counts.used for summary in summaries):
        raise InputError("no frame could be used")
