"""A kind of study that costs nothing, for testing the runner. Workers import it by name."""

import os
import time
from pathlib import Path

import numpy as np

from streamproc.studies.study import Repeats, Study

_PATIENCE_S = 300


class DiceOptions(Repeats):
    sides: int = 6


class Dice(Study):
    Options = DiceOptions

    @staticmethod
    def run(trial):
        if flag := os.environ.get("DICE_HANG"):
            Path(flag).touch()
            time.sleep(_PATIENCE_S)
        deadline_s = time.monotonic() + _PATIENCE_S
        while (
            (flag := os.environ.get("DICE_WAIT_FOR"))
            and not Path(flag).exists()
            and time.monotonic() < deadline_s
        ):
            time.sleep(0.05)
        return {
            "score": trial.config.solver.step
            * np.random.default_rng(trial.seed).integers(trial.options.sides)
        }
