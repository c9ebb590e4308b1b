"""The plainest study: simulate a pass, reconstruct it and score it against the truth."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from pydantic import PositiveInt

from streamproc.config.root import Config
from streamproc.pipeline.processor import Processor
from streamproc.storage.products import ProductWriter
from streamproc.studies.study import Repeats, Result, Study, Trial
from streamproc.wire.base import PassMessage
from streamproc.wire.inbound import End, Frame, Pose
from streamproc_sim.scenario import Scenario, open_scenario


class ScoresOptions(Repeats):
    frames: PositiveInt | None = None
    """The length of a pass; by default the scene's."""


class Scores(Study):
    Options = ScoresOptions

    @staticmethod
    def run(trial: Trial) -> Result:
        return scored_pass(open_scenario(trial.config, trial.seed), trial.options.frames)


def scored_pass(scenario: Scenario, frames: int | None) -> Result:
    """Reconstruct the scenario's pass with its own configuration, and score it."""
    messages = scenario.messages(frames or scenario.default_steps)
    with TemporaryDirectory() as folder:
        writer = ProductWriter(Path(folder), scenario.config)
        for result in results_of(scenario.config, messages):
            writer.write(result)
        scores = scenario.score(Path(folder) / scenario.pass_id)
    return {name: float("nan") if value is None else value for name, value in scores.items()}


def results_of(config: Config, messages: Iterable[Frame | Pose | End]) -> Iterator[PassMessage]:
    """What `reconstruct` would make of these messages."""
    processor = Processor(config, rolling=False)
    for message in messages:
        yield from processor.process(message)
    yield from processor.close()
