"""`streamproc reconstruct`"""

from pathlib import Path
from typing import Annotated

import typer

from streamproc.cli.options import CONFIG_HELP, Overrides, progress_bar


def reconstruct(
    sources: Annotated[list[Path], typer.Argument(help="Data sets.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    config: Annotated[str | None, typer.Option(help=CONFIG_HELP)] = None,
    overrides: Overrides = None,
) -> None:
    """Run the daemon's pipeline on files, without sockets or drops."""
    import logging

    from streamproc.cli.report import describe_summary
    from streamproc.config.load import load_config
    from streamproc.daemon.logs import configure_logging
    from streamproc.pipeline.processor import Processor
    from streamproc.storage.products import ProductWriter
    from streamproc.storage.sources import open_data_set
    from streamproc.wire.base import PassMessage
    from streamproc.wire.outbound import Summary

    configure_logging(logging.WARNING)
    settings = load_config(config, overrides or ())
    data_sets = [open_data_set(source, settings.source) for source in sources]
    writer, summaries = ProductWriter(out, settings), list[Summary]()

    def keep(results: list[PassMessage]) -> None:
        for result in results:
            writer.write(result)
        summaries.extend(result for result in results if isinstance(result, Summary))

    with progress_bar() as progress:
        task = progress.add_task("frames", total=sum(len(each) for each in data_sets))
        for data_set in data_sets:
            processor = Processor(settings, False, lambda text: progress.update(task, description=text))
            for message in data_set:
                keep(processor.process(message))
                progress.advance(task, message.kind == "frame")
            keep(processor.close())
    for summary in summaries:
        print(f"{describe_summary(summary)}\nresults: {out / summary.pass_id}")
