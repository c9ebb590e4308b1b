"""One small picture of a pass, drawn without a plotting library so that closing the pass stays quick."""

from pathlib import Path

import netCDF4
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from streamproc.arrays import Array
from streamproc.geometry.viewpoint import cameras_around
from streamproc.models.bands import BACKGROUND, in_order
from streamproc.storage.atomic import replacing
from streamproc.storage.opaque import read_opaque
from streamproc.storage.volumes import read_volume

_COLOURS = np.array(
    [(8, 8, 32), (72, 24, 112), (168, 48, 112), (240, 112, 72), (252, 200, 96), (255, 255, 224)]
)
_PAPER, _INK = (24, 26, 32), (225, 228, 235)
_WIDTH_PX, _MAX_HEIGHT_PX, _MARGIN_PX, _LINE_PX = 1200, 400, 12, 24
_OPAQUE_PX = _WIDTH_PX // 4
_MOST_OF_THE_PASS = 0.75


def write_quicklook(folder: Path) -> None:
    """From `swath.nc`, or else `volume.nc`. Nothing is written if there is neither."""
    if (folder / "swath.nc").exists():
        caption, panels = _of_swath(folder / "swath.nc")
    elif (folder / "volume.nc").exists():
        caption, panels = _of_volume(folder / "volume.nc")
    else:
        return
    drawn = [_panel(title, image) for title, image in panels.items() if np.isfinite(image).any()]
    tops = np.cumsum([_MARGIN_PX + _LINE_PX] + [each.height + _MARGIN_PX for each in drawn]).tolist()
    page = Image.new("RGB", (_WIDTH_PX + 2 * _MARGIN_PX, tops[-1]), _PAPER)
    _write(page, _MARGIN_PX, _MARGIN_PX, f"{folder.name}: {caption}")
    for each, top in zip(drawn, tops, strict=False):
        page.paste(each, (_MARGIN_PX, top))
    with replacing(folder / "quicklook.png") as scratch:
        page.save(scratch, compress_level=3)


def _of_swath(path: Path) -> tuple[str, dict[str, Array]]:
    """The track runs from left to right."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        rows = slice(None, None, len(file["along"]) // (2 * _WIDTH_PX) + 1)
        band, radiance = _best_band(list(file["band"][:]), file["radiance"][:, rows])
        panels = {
            f"radiance in {band}": radiance.T,
            "temperature (K)": file["temperature"][rows].T,
            "cloud reflectance": file["cloud_reflectance"][rows].T,
        }
        cols = np.isfinite(next(iter(panels.values()))).any(axis=1)
        panels = {title: image[cols] for title, image in panels.items()}
        middle, length_km = len(file["across"]) // 2, file["along"][-1] - file["along"][0]
        start, end = (_place(file["lat"][row, middle], file["lon"][row, middle]) for row in (0, -1))
    return f"{length_km:.0f} km from {start} (left) to {end}", panels


def _best_band(names: list[str], radiance: Array) -> tuple[str, Array]:
    """The first in the usual order, unless it missed much of the pass."""
    bands = in_order(dict(zip(names, radiance, strict=True)))
    seen = {name: np.isfinite(image).sum() for name, image in bands.items() if name != BACKGROUND}
    name = next((name for name in seen if seen[name] >= _MOST_OF_THE_PASS * max(seen.values())), BACKGROUND)
    return name, bands[name]


def _place(lat_deg: float, lon_deg: float) -> str:
    return (
        f"{abs(lat_deg):.1f} {'S' if lat_deg < 0 else 'N'} {abs(lon_deg):.1f} {'W' if lon_deg < 0 else 'E'}"
    )


def _of_volume(path: Path) -> tuple[str, dict[str, Array]]:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        main = next((each for each in file.variables.values() if each.ndim >= 3), None)
        if main is None or not main.size:
            return "no volume", {}
        if "transmission" in file.variables and min(main.shape) > 1:
            return "opaque", _of_opaque(path)
        data = main[(-1,) * (main.ndim - 3) + (...,)]
        panels = {
            f"largest along {name}": np.fmax.reduce(data, axis)[::-1]
            for axis, name in enumerate(main.dimensions[-3:])
        }
        return main.name, {title: image for title, image in panels.items() if min(image.shape) > 1}


def _of_opaque(path: Path) -> dict[str, Array]:
    """The box from both ends of each axis, as colour pictures from 0 to 1."""
    volume = read_volume(path)
    scene, rows = read_opaque(volume, surroundings=False), {}
    # With y down when looking along z, as in a first camera whose axes are the world's.
    for title, up, azimuths in (
        ("+x, +y, -x and -y, with z up", (0, 0, 1), (0, 90, 180, 270)),
        ("-z and +z, with y down", (0, -1, 0), (180, 0)),
    ):
        cameras = cameras_around(volume.grid, np.array(up, float), azimuths, 0, _OPAQUE_PX, 0)
        rows[f"seen from {title}"] = np.atleast_3d(
            np.hstack([scene.image(each) for each in cameras])
        ) * np.ones(3)
    white = max(float(np.percentile(each, 99.8)) for each in rows.values()) or 1.0
    return {title: np.clip(row / white, 0, 1) for title, row in rows.items()}


def _panel(title: str, image: Array) -> Image.Image:
    if image.ndim == 3:
        panel = Image.new("RGB", (_WIDTH_PX, len(image) + _LINE_PX), _PAPER)
        panel.paste(Image.fromarray(np.rint(255 * image).astype(np.uint8)), (0, _LINE_PX))
        _write(panel, 0, 0, title)
        return panel
    low, high = np.nanpercentile(image, [1, 99])
    coloured = _coloured((image - low) / ((high - low) or 1))
    zoom = min(_WIDTH_PX / coloured.width, _MAX_HEIGHT_PX / coloured.height)
    coloured = coloured.resize([max(round(side * zoom), 1) for side in coloured.size])
    panel = Image.new("RGB", (_WIDTH_PX, coloured.height + _LINE_PX), _PAPER)
    panel.paste(coloured, (0, _LINE_PX))
    panel.paste(_coloured(np.tile(np.linspace(0, 1, 160), (12, 1))), (_WIDTH_PX - 250, 3))
    _write(panel, 0, 0, title)
    _write(panel, _WIDTH_PX - 256, 0, f"{low:.4g}", "ra")
    _write(panel, _WIDTH_PX - 84, 0, f"{high:.4g}")
    return panel


def _coloured(levels: Array) -> Image.Image:
    stops = np.linspace(0, 1, len(_COLOURS))
    rgb = np.stack([np.interp(levels, stops, channel) for channel in _COLOURS.T], axis=-1)
    return Image.fromarray(np.where(np.isnan(rgb), _PAPER, rgb).astype(np.uint8))


def _write(image: Image.Image, x: int, y: int, text: str, anchor: str = "la") -> None:
    ImageDraw.Draw(image).text((x, y), text, _INK, ImageFont.load_default(15), anchor)
