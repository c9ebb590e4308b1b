"""How well model observers tell a layer with a wave from one without, after reconstruction."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from streamproc.arrays import Array
from streamproc.config.section import Section
from streamproc.models.registry import model_class
from streamproc.quality import merit
from streamproc.studies.airglow import Scale, settings_of, with_scene
from streamproc.studies.layer_image import layer_image
from streamproc.studies.observed import Observed, Observer
from streamproc.studies.plots import draw_detectability
from streamproc.studies.study import Result, Row, Study, Trial

# Training scenes are numbered from here, and test scenes from 0.
_FIRST_TRAINING = 5 * 10**6
_NOISE_PAIRS = 3
_GOAL = 2.0
# The simulator's ratio of relative brightness to relative temperature in a wave.
_KRASSOVSKY_RATIO = 2.0


class _Imaging(Section):
    views: int
    perfect: bool


class DetectabilityOptions(Scale):
    perfect: bool = False
    """Whether the observers see the true layer instead of a reconstruction."""
    wavelength_km: PositiveFloat = 100.0
    """Of the wave, which stands still and has a random direction and phase."""
    amplitudes_k: tuple[PositiveFloat, ...] = Field((2.0, 3.0, 5.0, 10.0), min_length=1)
    """The amplitudes, which get a row each."""
    rendered_k: PositiveFloat | None = None
    """Reconstruct only this amplitude, and scale its change for the others. Only for a linear model."""
    observers: tuple[Observer, ...] = Field(("ring",), min_length=1)
    """The observers to score."""
    backgrounds: int = Field(300, ge=2, lt=_FIRST_TRAINING)
    """The number of noise-free training scenes."""
    mirrored: bool = False
    """Whether to train on their mirror images too, which makes four times as many."""
    sets: PositiveInt = 5
    """The number of sets of test scenes."""
    scenes_per_set: int = Field(50, ge=2)
    """The scenes in a set. Each is reconstructed with and without its wave."""

    @model_validator(mode="after")
    def _apart_from_training(self) -> Self:
        if self.sets * self.scenes_per_set > _FIRST_TRAINING:
            raise ValueError(f"at most {_FIRST_TRAINING} test scenes")
        return self


class Detectability(Study):
    """Each test scene is reconstructed with and without its wave, whose direction and phase are random.

    With `rendered_k`, only that amplitude is reconstructed, and the change that it makes is scaled.
    """

    Options = DetectabilityOptions
    options: DetectabilityOptions

    def trials(self) -> list[Trial]:
        return [trial for group in self._groups() for trial in group]

    @staticmethod
    def run(trial: Trial) -> Result:
        return layer_image(trial.config, trial.seed, trial.options.views, trial.options.perfect)

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        options, observed, rows = self.options, self._observed(results), []
        per_k = _KRASSOVSKY_RATIO / settings_of(self.config).temperature_k
        for observer in options.observers:
            absent = observed.statistics(observer, None)
            present = [observed.statistics(observer, amplitude) for amplitude in options.amplitudes_k]
            snr = [merit.snr_t(absent, each, options.sets) for each in present]
            needed = merit.amplitude_reaching(_GOAL, options.amplitudes_k, snr)
            for amplitude, snr_t, statistics in zip(options.amplitudes_k, snr, present, strict=True):
                errors = merit.estimation_errors(observed.amplitudes(amplitude) / per_k, amplitude)
                rows.append(
                    {"observer": observer, "amplitude_k": amplitude, "snr_t": snr_t}
                    | {"auc": merit.auc(absent, statistics), "amplitude_for_snr_2_k": needed}
                    | {"bias_k": errors["bias"], "variance_k2": errors["variance"], "emse_k2": errors["emse"]}
                )
        return rows

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:
        options, observed = self.options, self._observed(results)
        absent = observed.statistics(options.observers[0], None)
        curves = {
            f"{k:g} K": merit.roc(absent, observed.statistics(options.observers[0], k))
            for k in options.amplitudes_k
        }
        shown = min(options.amplitudes_k, key=lambda k: abs(k - 2))
        images = {"No wave": observed.images(None)[0], f"{shown:g} K": observed.images(shown)[0]}
        draw_detectability(images, curves, stem.with_name(f"{stem.name}.png"))

    @property
    def _rendered(self) -> tuple[float, ...]:
        """The amplitudes to reconstruct."""
        if self.options.rendered_k is None or not model_class(self.config).is_linear:
            return self.options.amplitudes_k
        return (self.options.rendered_k,)

    def _groups(self) -> list[list[Trial]]:
        """Noise-free backgrounds, a few of them with noise, test scenes, and these with each wave."""
        options, scale = self.options, _Imaging(views=self.options.steps, perfect=self.options.perfect)
        config = with_scene(options.applied(self.config), waves=[])
        settings = settings_of(config)
        # Without noise the SNR only sets the unit, so a sweep over it shares its backgrounds.
        clean = with_scene(config, detector={"noise": False, "raw": False, "pixel_snr": 100.0})
        wave = {"wavelength_km": options.wavelength_km, "speed_m_s": 0.0}
        waves = [
            with_scene(config, waves=[wave | {"amplitude": _KRASSOVSKY_RATIO * k / settings.temperature_k}])
            for k in self._rendered
        ]
        training = range(_FIRST_TRAINING, _FIRST_TRAINING + options.backgrounds)
        test = range(options.sets * options.scenes_per_set)
        groups = [
            (clean, training),
            (config, training[:_NOISE_PAIRS]),
            *((c, test) for c in (config, *waves)),
        ]
        return [[Trial(each, scale, self.scene_seed(index)) for index in scenes] for each, scenes in groups]

    def _observed(self, results: Sequence[dict[str, Array]]) -> Observed:
        options, remaining = self.options, iter(results)
        clean, noisy, absent, *present = ([next(remaining) for _ in group] for group in self._groups())
        waves = dict(zip(self._rendered, present, strict=True))
        return Observed(clean, noisy, absent, waves, options.wavelength_km, options.mirrored)
