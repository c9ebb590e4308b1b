"""Maps with waves in them, made from formulas."""

import numpy as np
from scipy import fft

from streamproc.calibration.view import View
from streamproc.config.detection import DetectionConfig
from streamproc.detection.rows import Rows
from streamproc.detection.watch import WaveFinder, WaveWatch
from streamproc.wire.gridded import variable
from streamproc.wire.outbound import Swath
from support import look_at

KM_PER_DEG = 111.2
SPEED_KM_S = 7.2
DETECTOR = WaveFinder(DetectionConfig())


def views(period_s):
    """Two frames from 420 km above the equator, exposed for 1 s, with pixels of 2 km at the layer."""
    for time_s in (0, period_s):
        camera = look_at([6798e3, time_s * SPEED_KM_S * 6798 / 6458 * 1e3, 0], [0, 0, 0], focal=160)
        yield View(camera, *np.ones((2, 32, 32)), band="p12", time_ns=round(time_s * 1e9), exposure_s=1.0)


class Map:
    """A track that runs north-east over the date line, on the equator."""

    def __init__(self, rows=100, cols=56, cell_km=8.0):
        self.cell_km, self.shape = cell_km, (rows, cols)
        along, across = ((np.arange(size) - size / 2) * cell_km for size in self.shape)
        self.north, self.east = (along[:, None] - across) / 2**0.5, (along[:, None] + across) / 2**0.5

    def wave(self, wavelength_km, azimuth_deg):
        turn = np.radians(azimuth_deg)
        return np.cos(2 * np.pi * (self.north * np.cos(turn) + self.east * np.sin(turn)) / wavelength_km + 1)

    def packet(self, wavelength_km, azimuth_deg, along_km, across_km, sigma_km):
        envelope = np.exp(-0.5 * (self.distance_km(along_km, across_km) / sigma_km) ** 2)
        return envelope * self.wave(wavelength_km, azimuth_deg)

    def distance_km(self, along_km, across_km):
        along, across = np.indices(self.shape) * self.cell_km
        return np.hypot(along - along_km, across - across_km)

    def degrees(self, along_km, across_km):
        cell = round(along_km / self.cell_km), round(across_km / self.cell_km)
        return self.north[cell] / KM_PER_DEG, self.east[cell] / KM_PER_DEG % 360 - 180

    def packets(self, *arguments, detector=DETECTOR, **options):
        reports = WaveWatch("a", detector).close([self.swath(*arguments, **options)])
        return [packet for report in reports for packet in report.packets]

    def background(self, seed, slope=3.0, streaks=0.0):
        random, big = np.random.default_rng(seed), (2 * self.shape[0], 2 * self.shape[1])
        along, across = fft.fftfreq(big[0], self.cell_km)[:, None], fft.rfftfreq(big[1], self.cell_km)
        density = 0.05 * (np.hypot(np.hypot(along, across), 1e-3) * 100) ** -slope + 2e-3
        density = density + streaks * np.exp(-((along * 500) ** 2))
        field = fft.irfft2(fft.rfft2(random.normal(size=big)) * np.sqrt(density) / self.cell_km, big)
        return field[: self.shape[0], : self.shape[1]]

    def swath(self, relative, temperature=np.nan, rows=slice(None), restart=False, quality=0, sigma=np.nan):
        cells, full = "along across", np.ones(self.shape)
        along, across = (np.arange(size) * self.cell_km for size in self.shape)
        coords = {
            "along": variable("along", along[rows], "km", ""),
            "across": variable("across", across, "km", ""),
            "lat": variable(cells, self.north[rows] / KM_PER_DEG, "", ""),
            "lon": variable(cells, self.east[rows] / KM_PER_DEG % 360 - 180, "", ""),
        }
        others = {
            "radiance_uncertainty": variable("band along across", (700 * sigma * full)[None, rows], "1", ""),
            "temperature": variable(cells, (temperature * full)[rows], "K", ""),
            "quality": variable(cells, ((32 * restart + quality) * full)[rows].astype(int), None, ""),
        }
        main = variable("band along across", (700 * (full + relative))[None, rows], "1", "")
        return Swath.of(
            "radiance",
            main,
            pass_id="a",
            first_row=rows.start or 0,
            coords=coords,
            labels={"band": ("p12",)},
            variables=others,
        )

    def search(self, *arguments, detector=DETECTOR):
        return detector.search(Rows.of(self.swath(*arguments))).run()
