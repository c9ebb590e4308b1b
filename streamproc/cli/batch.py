"""The work of `reconstruct`: one job for each data set, in this process or on others."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from streamproc.config.root import Config
from streamproc.datasets.awe import AwePass, awe_files, awe_passes
from streamproc.datasets.image_set import ImageSet
from streamproc.datasets.lightcurves import Lightcurves
from streamproc.datasets.sources import DataSet, open_data_set
from streamproc.errors import InputError
from streamproc.models.model import Progress
from streamproc.pipeline.processor import Processor
from streamproc.solvers.solver import SOLVERS
from streamproc.storage.atomic import output_folder
from streamproc.storage.products import ProductWriter, move_aside
from streamproc.storage.recording.context import RecordingProcessor
from streamproc.storage.recording.reader import Recording
from streamproc.wire.base import PassMessage
from streamproc.wire.outbound import Metrics, Summary

# An even image with the data's mean has an RRSE of 1, and an empty volume more.
_POOR_RRSE = 0.85
# A frame that is predicted before it is used also shows what no view has seen yet.
_POOR_PREDICTION_RRSE = 0.95
_LATEST_FRAMES = 200
_POOR_SHARE = 0.1
_FEWEST_FRAMES = 8


@dataclass(frozen=True)
class Job:
    data_set: DataSet
    config: Config


def open_sources(sources: Sequence[Path], config: Config) -> list[tuple[Path, DataSet]]:
    """Recording files that follow each other are one stream, and the AWE files of an orbit are one pass."""
    opened: list[tuple[Path, DataSet]] = []
    taken: set[str] = set()
    awe = {source: awe_files(source) for source in sources}
    found: list[tuple[Path, DataSet]] = [
        (each.files[0].path, each) for each in awe_passes([file for files in awe.values() for file in files])
    ]
    found += [(source, open_data_set(source, config.source, config)) for source in sources if not awe[source]]
    for source, data_set in found:
        if isinstance(data_set, ImageSet | Lightcurves | AwePass):
            names = (f"{data_set.pass_id[:60]}-{n}" if n > 1 else data_set.pass_id for n in count(1))
            data_set.pass_id = next(name for name in names if name.lower() not in taken)
            taken.add(data_set.pass_id.lower())
        previous = opened[-1][1] if opened and source.is_file() and opened[-1][0].is_file() else None
        if isinstance(data_set, Recording) and isinstance(previous, Recording):
            previous.files += data_set.files
        else:
            opened.append((source, data_set))
    return opened


def run_here(
    job: Job, out: Path, progress: Progress = lambda _: None, frame_done: Callable[[], None] = lambda: None
) -> list[Summary]:
    writer, summaries = ProductWriter(out, job.config), []
    processor = (
        RecordingProcessor(job.config, job.data_set, progress)
        if isinstance(job.data_set, Recording)
        else Processor(job.config, False, progress)
    )

    def steps() -> Iterator[list[PassMessage]]:
        if isinstance(job.data_set, Recording):
            # As it arrived, so that malformed messages and stragglers fare as they did in the daemon.
            for parts, arrived_ns in job.data_set.raw():
                yield processor.process_parts(parts, arrived_ns)
                if parts[0] == b"frame":
                    frame_done()
        else:
            for message in job.data_set:
                yield processor.process(message)
                if message.kind == "frame":
                    frame_done()
        yield processor.close()

    predictions: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_LATEST_FRAMES))
    for results in steps():
        for result in results:
            if isinstance(result, Metrics) and not job.config.solves_whole_set:
                predictions[result.pass_id].append(result.rrse)
            if isinstance(result, Summary):
                result = _judged(result, predictions.pop(result.pass_id, ()))
                summaries.append(result)
            writer.write(result)
    return summaries


def _judged(summary: Summary, predictions: Sequence[float]) -> Summary:
    """With `findings.poor_fit_rrse`, if the result explains the frames hardly better than a blank."""
    if summary.cycles:
        rrse, limit = summary.cycles[-1].rrse, _POOR_RRSE
    elif summary.findings.get("poor_fit_share", 1) < _POOR_SHARE:
        # A model's own judgement of its solves outranks predictions, which may precede any solve.
        return summary
    elif len(predictions) >= _FEWEST_FRAMES:
        rrse, limit = median(list(predictions)[len(predictions) // 2 :]), _POOR_PREDICTION_RRSE
    else:
        return summary
    return (
        summary.model_copy(update={"findings": summary.findings | {"poor_fit_rrse": rrse}})
        if rrse > limit
        else summary
    )


def advice_on_poor_fit(summary: Summary, on_track: bool) -> str:
    """What to try, or nothing for a pass that fits."""
    if (rrse := summary.findings.get("poor_fit_rrse")) is None:
        return ""
    if on_track:
        causes = (
            "the attitude and mount, the frames' times and their calibration. "
            "A scene that is faint beside its noise does the same"
        )
    elif summary.method == "lightcurve":
        causes = "the spin's pole and period, and the directions of the Sun and the observer"
    else:
        causes = (
            "that the box holds the object, the cameras' convention "
            "(source.axes, source.rotation, source.scale), and that each image has its own camera"
        )
        if summary.method in SOLVERS:
            causes += ". For photographs with a background, try --set solver.method=occlusion"
    verdict = "no better" if rrse >= 1 else "hardly better"
    return (
        f"warning: the fit is {verdict} than a blank volume's (RRSE {rrse:.2f}; an even image has 1), "
        f"so do not trust the result. Check {causes}."
    )


def run_elsewhere(
    jobs: Sequence[Job], out: Path, scheduler: str | None, workers: int | None
) -> Iterator[list[Summary]]:
    """Workers need the same paths as this machine. Each writes apart, as pass ids may coincide."""
    from streamproc.studies.cluster import run_jobs

    out = output_folder(out.resolve())
    with TemporaryDirectory(prefix=".jobs-", dir=out) as scratch:
        placed = [(job, Path(scratch, str(number))) for number, job in enumerate(jobs)]
        for number, summaries in run_jobs(_run_placed, placed, scheduler, workers):
            if not placed[number][1].is_dir():
                raise InputError(f"the workers do not share the folder {out} with this machine")
            for pass_id in dict.fromkeys(summary.pass_id for summary in summaries):
                for folder in (*sorted(placed[number][1].glob(f"{pass_id}~*")), placed[number][1] / pass_id):
                    move_aside(out / pass_id)
                    folder.rename(out / pass_id)
            yield summaries


def _run_placed(placed: tuple[Job, Path]) -> list[Summary]:
    return run_here(*placed)
