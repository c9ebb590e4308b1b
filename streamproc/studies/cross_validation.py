"""k-fold cross-validation (Bellet 2019, section 3.7): how well a volume predicts views that it never saw."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import structlog
from pydantic import Field, NonNegativeInt

from streamproc.arrays import Array
from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.view import View
from streamproc.config.section import Section
from streamproc.datasets.autoconfig import fit_to
from streamproc.datasets.sources import open_data_set
from streamproc.errors import InputError
from streamproc.models.model import Model
from streamproc.models.registry import model_class
from streamproc.pipeline.backends import select_backend
from streamproc.pipeline.memory import box_voxels
from streamproc.solvers.measurement import Fit
from streamproc.studies.study import Result, Study, Trial
from streamproc.wire.inbound import Frame

log = structlog.get_logger()


class FoldOptions(Section):
    """`held_out` names the views of each fold, in place of `folds` random ones."""

    source: Path | None = None
    """A data set or a recording."""
    folds: int = Field(4, ge=2)
    """The number of random folds. `--seed` picks the split."""
    held_out: tuple[tuple[NonNegativeInt, ...], ...] = ()
    """The views of each fold, as in `[[0, 2], [1, 3]]`, in place of random ones."""


class CrossValidation(Study):
    Options = FoldOptions

    def trials(self) -> list[Trial]:
        """The folds are the same at every point of a sweep."""
        if self.options.source is None:
            raise InputError("cross-validation needs a data set: --set options.source=FOLDER")
        count = len(self.options.held_out) or self.options.folds
        return [Trial(self.config, self.options, self.seed, fold) for fold in range(count)]

    @staticmethod
    def run(trial: Trial) -> Result:
        data_set = open_data_set(trial.options.source, trial.config.source)
        config, _ = fit_to(data_set, trial.config)
        if config.volume.kind != "box":
            raise InputError("cross-validation needs a box: a track does not keep what it has passed")
        config.limits.check_volume(box_voxels(config.volume))
        frames, calibrate = (
            [each for each in data_set if isinstance(each, Frame)],
            Calibrator(config.calibration),
        )
        # The colours or bands of one exposure are held out together, or each would give the others away.
        numbers: dict[object, int] = {}
        poses = [numbers.setdefault((f.camera, f.sun, f.beam), len(numbers)) for f in frames]
        held_out = _held_out(trial, len(numbers))
        training, test = list[View](), list[View]()
        for frame, pose in zip(frames, poses, strict=True):
            try:
                (test if pose in held_out else training).append(calibrate(frame))
            except InputError as error:
                log.warning("frame rejected", sensor=frame.sensor, seq=frame.seq, cause=str(error))
        if not training or not test:
            raise InputError(
                f"fold {trial.index} leaves no usable view to {'test' if training else 'train'} on"
            )

        kind = model_class(config)
        model = kind(config, select_backend(config.solver, kind.runs_on_gpu), rolling=False)
        for view in training:
            model.add(view, 1.0)
        model.finish(lambda _: None)
        tested, trained = _fit(model, test), _fit(model, training)
        white = max(float(view.radiance.max()) for view in training + test)
        return {
            "rmse": tested.rmse,
            "rrse": tested.rrse,
            "psnr_db": 20 * np.log10(white / tested.rmse) if white > 0 and tested.rmse else np.nan,
            "training_rmse": trained.rmse,
            "training_rrse": trained.rrse,
            "cycles": len(model.cycles),
            "held_out": np.array(sorted(held_out)),
        }

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:
        """A table with a row for each fold."""
        names = [name for name in results[0] if name != "held_out"]
        lines = [",".join(["fold", *names, "held_out"])]
        for fold, result in enumerate(results):
            figures = (f"{result[name]:.6g}" for name in names)
            lines.append(",".join([str(fold), *figures, " ".join(map(str, result["held_out"]))]))
        stem.with_name(f"{stem.name}-folds.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _held_out(trial: Trial, count: int) -> set[int]:
    options = trial.options
    if options.held_out:
        chosen = set(options.held_out[trial.index])
        if not chosen or not chosen < set(range(count)):
            raise InputError(f"options.held_out: a fold holds some, not all, of the views 0 to {count - 1}")
        return chosen
    if options.folds > count:
        raise InputError(f"options.folds is {options.folds}, but {options.source} has {count} views")
    return set(np.random.default_rng(trial.seed).permutation(count)[trial.index :: options.folds].tolist())


def _fit(model: Model, views: Iterable[View]) -> Fit:
    return Fit.of((view.radiance, model.predict(view), view.valid) for view in views)
