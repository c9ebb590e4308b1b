"""The daemon's own detector on whole passes: its false alarms, its finds, and a background for it to load."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.arrays import Array
from streamproc.detection.rows import Rows
from streamproc.detection.trained import SHAPE, TrainedBackground
from streamproc.detection.watch import WaveFinder
from streamproc.pipeline.processor import Processor
from streamproc.quality.estimate import Estimate
from streamproc.quality.merit import share_by_scene
from streamproc.storage.atomic import replacing
from streamproc.studies.airglow import Scale, with_scene
from streamproc.studies.study import Repeats, Result, Row, Study, Trial
from streamproc.wire.detection import SIGNIFICANT, Detection, Wave
from streamproc.wire.outbound import Swath
from streamproc_sim.airglow.scenario import Airglow

_WAVELENGTH_TOLERANCE, _DIRECTION_TOLERANCE_DEG = 0.05, 5.0


class LiveOptions(Scale, Repeats):
    views: PositiveInt = 1000
    amplitude: NonNegativeFloat = 0.0
    """The wave's amplitude. With 0, false alarms are counted."""
    wavelength_km: PositiveFloat = 100.0
    """Its wavelength."""


class LiveDetection(Study):
    Options = LiveOptions
    options: LiveOptions

    @staticmethod
    def run(trial: Trial) -> Result:
        options: LiveOptions = trial.options
        wave = {"wavelength_km": options.wavelength_km, "amplitude": options.amplitude}
        config = with_scene(options.applied(trial.config), waves=[wave] if options.amplitude else [])
        every = max(round(config.detection.every / options.thinning), 1)
        cadences = {
            "detection": config.detection.model_copy(update={"every": every}),
            "publish": config.publish.model_copy(update={"slice_every": every, "volume_every": 0}),
        }
        config = config.model_copy(update=cadences)
        scenario, processor = Airglow(config, trial.seed), Processor(config)
        reports, swath = [], None
        for result in (each for m in scenario.messages(options.steps) for each in processor.process(m)):
            if isinstance(result, Detection) and result.waves:
                best = result.waves[0]
                reports.append([result.final, best.p_value, *_errors(best, scenario)])
            elif isinstance(result, Swath) and not options.amplitude and (rows := Rows.of(result)):
                swath = swath.then(rows) if swath else rows
        tally, finder = np.zeros((2, *SHAPE)), WaveFinder(config.detection)
        window = int(config.detection.window_km / swath.cell_km) if swath else 0
        for start in range(0, max(len(swath) - window, 0) + 1, max(window // 2, 1)) if swath else ():
            if swath and (search := finder.search(swath[start : start + window])):
                tally += TrainedBackground.tally(search.frequencies, search.density)
        return {"reports": np.reshape(reports, (-1, 5)), "tally": tally.astype(np.float32)}

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        rows = []
        for name, kinds in (("all", (0, 1)), ("rolling", (0,)), ("final", (1,))):
            passes = [each["reports"][np.isin(each["reports"][:, 0], kinds), 1:].T for each in results]
            alarms = [p_value < SIGNIFICANT for p_value, *_ in passes]
            row: Row = {"reports": name, "count": Estimate(sum(map(len, alarms)))}
            row["p_below_0_01"] = share_by_scene(alarms)
            row["p_below_0_1"] = share_by_scene([each[0] < 10 * SIGNIFICANT for each in passes])
            if self.options.amplitude:
                close = [
                    (np.abs(each[1]) < _WAVELENGTH_TOLERANCE) & (np.abs(each[2]) < _DIRECTION_TOLERANCE_DEG)
                    for each in passes
                ]
                row["found"] = share_by_scene([a & b for a, b in zip(alarms, close, strict=True)])
                errors = np.hstack([each[1:, alarm] for each, alarm in zip(passes, alarms, strict=True)])
                names = ("wavelength_error", "direction_error_deg", "amplitude_error")
                if errors.size:
                    row |= {
                        n: Estimate(float(np.sqrt(np.mean(e**2)))) for n, e in zip(names, errors, strict=True)
                    }
            rows.append(row)
        return rows

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:
        tally = np.sum([result["tally"] for result in results], axis=0, dtype=float)
        if tally.any():
            with (
                replacing(stem.with_name(f"{stem.name}.background.npz")) as scratch,
                scratch.open("wb") as file,
            ):
                TrainedBackground.of(tally).save(file)


def _errors(found: Wave, scenario: Airglow) -> list[float]:
    """Of the wavelength and the amplitude as shares, and of the direction in degrees, at the wave's place."""
    if not scenario.settings.waves:
        return [np.nan] * 3
    step_deg, wave = 1e-3, scenario.settings.waves[0]
    lat = found.lat + step_deg * np.array([0, 1, 0])
    lon = found.lon + step_deg * np.array([0, 0, 1]) / np.cos(np.radians(found.lat))
    cycles = scenario.scene.wave_table[0, :2] @ scenario.chart.place_degrees(lat, lon)
    north, east = cycles[1:] - cycles[0]
    turn_deg = (found.azimuth_deg - np.degrees(np.arctan2(east, north)) + 90) % 180 - 90
    return [found.wavelength_km / wave.wavelength_km - 1, turn_deg, found.amplitude / wave.amplitude - 1]
