"""How well whole passes find and measure wave packets, and how often they report one that is not there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.geometry import earth
from streamproc.quality.estimate import Estimate
from streamproc.studies.airglow import Scale, settings_of, with_scene
from streamproc.studies.scores import results_of
from streamproc.studies.study import Repeats, Result, Row, Study, Trial
from streamproc.wire.detection import SIGNIFICANT, Detection, Packet
from streamproc_sim.airglow.scenario import Airglow
from streamproc_sim.airglow.waves import TrueWave

_SPEED_KM_S, _END_KM, _ACROSS_KM = 7.2, 300.0, 150.0
_LIMITS = {"wavelength": 0.05, "direction_deg": 5.0, "amplitude": 0.25, "place_km": 20.0}
# The fields of a packet that come from the viewing angles, their units, and the share that each may err by.
_VERTICAL = {
    "vertical_wavelength": ("_km", 0.2),
    "emission_amplitude": ("", 0.2),
    "momentum_flux": ("_m2_s2", 0.4),
}

Range = tuple[PositiveFloat, PositiveFloat]


class PacketOptions(Scale, Repeats):
    """Values are drawn from these ranges. A packet's σ is `cycles` wavelengths, kept within `sigma_km`."""

    views: PositiveInt = 260
    packets: NonNegativeInt = 6
    """The packets in a pass. With 0, false alarms are counted."""
    wavelength_km: Range = (18.0, 100.0)
    """The range of their wavelengths."""
    amplitude: Range = (0.02, 0.03)
    """The range of their amplitudes."""
    cycles: Range = (1.0, 2.5)
    """The range of their envelopes' σ, in wavelengths."""
    sigma_km: Range = (40.0, 120.0)
    """The limits of that σ."""
    vertical_wavelength_km: Range | None = None
    """The range of their vertical wavelengths; by default their crests are upright."""


class WavePackets(Study):
    Options = PacketOptions
    options: PacketOptions

    @staticmethod
    def run(trial: Trial) -> Result:
        config = with_packets(trial.config, trial.options, trial.seed)
        scenario = Airglow(config, trial.seed)
        results = results_of(config, scenario.messages(trial.options.steps))
        return scored(scenario.true_waves(), [each for each in results if isinstance(each, Detection)])

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        joined = {name: np.concatenate([each[name] for each in results]) for name in results[0]}
        if not self.options.packets:
            return [
                {"search": name, "reports": Estimate(len(p := joined[f"{name}_p"]))}
                | {"p_below_0_01": _share(p < SIGNIFICANT), "p_below_0_1": _share(p < 10 * SIGNIFICANT)}
                for name in ("packet", "wave")
            ]
        row: Row = {"packets": Estimate(len(joined["detected"])), "detected": _share(joined["detected"])}
        close = {name: np.abs(joined[name]) < limit for name, limit in _LIMITS.items()}
        row |= {"found": _share(np.all(list(close.values()), axis=0)), "ghosts": _share(joined["ghost"])}
        row |= {f"{name}_good": _share(each[joined["detected"]]) for name, each in close.items()}
        if self.options.vertical_wavelength_km:
            for name, (_, limit) in _VERTICAL.items():
                stated = np.isfinite(joined[name])
                row[f"{name}_stated"] = _share(stated)
                row[f"{name}_good"] = _share(np.abs(joined[name][stated]) < limit)
                row[f"{name}_held"] = _share(joined[f"{name}_held"][stated] > 0)
            for name in ("heading_good", "phase_speed_held"):
                row[name] = _share(joined[name][np.isfinite(joined[name])] > 0)
        return [row]


def with_packets(config: Config, options: PacketOptions, seed: int) -> Config:
    """Packets at even steps along the pass, heading anywhere. With none, weaker candidates are listed too."""
    config, random, waves = options.applied(config), np.random.default_rng([seed, 18]), []
    length_km = options.steps * settings_of(config).detector.period_s * _SPEED_KM_S
    for along_km in np.linspace(_END_KM, length_km - _END_KM, options.packets):
        wavelength_km = np.exp(random.uniform(*np.log(options.wavelength_km)))
        wave = {
            "wavelength_km": wavelength_km,
            "amplitude": random.uniform(*options.amplitude),
            "along_km": along_km + random.uniform(-50, 50),
            "across_km": random.uniform(-_ACROSS_KM, _ACROSS_KM),
            "size_km": np.clip(random.uniform(*options.cycles) * wavelength_km, *options.sigma_km),
        }
        if options.vertical_wavelength_km:
            wave["vertical_wavelength_km"] = random.uniform(*options.vertical_wavelength_km)
        waves.append({key: float(value) for key, value in wave.items()})
    listing = (
        config.detection.model_copy(update={"packet_p_value": 10 * SIGNIFICANT})
        if not waves
        else config.detection
    )
    return with_scene(config.model_copy(update={"detection": listing}), waves=waves)


def scored(truths: Sequence[TrueWave], reports: Sequence[Detection]) -> Result:
    """Each true packet claims the strongest that resembles it. A packet that none claims is a ghost."""
    final = [report for report in reports if report.final]
    packets = sorted(
        (p for report in final for p in report.packets if p.p_value < SIGNIFICANT), key=lambda p: p.p_value
    )
    unclaimed, rows = list(packets), []
    for truth in truths:
        if found := next((each for each in unclaimed if _resembles(each, truth)), None):
            unclaimed.remove(found)
        rows.append(_errors(found, truth) if found else {})
    names = [
        *_LIMITS,
        *_VERTICAL,
        *(f"{name}_held" for name in _VERTICAL),
        "heading_good",
        "phase_speed_held",
    ]
    return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names} | {
        "detected": np.array([bool(row) for row in rows], bool),
        "ghost": np.array([each in unclaimed for each in packets], bool),
        "packet_p": np.array([min((p.p_value for p in each.packets), default=1) for each in final], float),
        "wave_p": np.array([min((w.p_value for w in each.waves), default=1) for each in final], float),
    }


def _resembles(found: Packet, truth: TrueWave) -> bool:
    errors = _errors(found, truth)
    near = errors["place_km"] < 2 * (truth.size_km or np.inf)
    return bool(near and abs(errors["wavelength"]) < 0.15 and abs(errors["direction_deg"]) < 15)


def _errors(found: Packet, truth: TrueWave) -> dict[str, Any]:
    ups = earth.up_from_degrees(np.array([found.lat, truth.lat]), np.array([found.lon, truth.lon]))
    course_deg, fields = truth.azimuth_deg or 0.0, found.model_dump(exclude_none=True)
    errors = {
        "wavelength": found.wavelength_km / truth.wavelength_km - 1,
        "direction_deg": (found.azimuth_deg - course_deg + 90) % 180 - 90,
        "amplitude": found.amplitude / truth.amplitude - 1,
        "place_km": np.linalg.norm(ups[0] - ups[1]) * earth.MEAN_RADIUS_M / 1e3,
    }
    for name, (unit, _) in _VERTICAL.items():
        if name + unit in fields and (true := getattr(truth, name + unit)):
            errors[name] = fields[name + unit] / true - 1
            errors[f"{name}_held"] = fields[f"{name}_low{unit}"] < true < fields[f"{name}_high{unit}"]
    forward = np.cos(np.radians(fields.get("heading_deg", found.azimuth_deg) - course_deg)) > 0
    if found.heading_deg is not None:
        errors["heading_good"] = forward
    if found.phase_speed_m_s is not None:
        speed_m_s = truth.speed_m_s if forward else -truth.speed_m_s
        errors["phase_speed_held"] = (
            fields["phase_speed_low_m_s"] < speed_m_s < fields["phase_speed_high_m_s"]
        )
    return errors


def _share(events: Array) -> Estimate:
    return Estimate.of_share(int(events.sum()), len(events))
