"""`streamproc waves`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamproc.cli.options import Overrides, progress_bar

if TYPE_CHECKING:
    from streamproc.config.detection import DetectionConfig
    from streamproc.datasets.maps import MapFile
    from streamproc.wire.detection import Packet

_FEWEST_ROWS = 64
_LINES = 20


def waves(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A swath.nc or its folder, an AWE swath, or any netCDF map."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For packets.csv and packets.png; by default out/waves/NAME."),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The map, if not the radiance.")
    ] = None,
    band: Annotated[str | None, typer.Option(metavar="NAME", help="A band other than the first.")] = None,
    index: Annotated[int, typer.Option(metavar="N", help="Which of several maps in time.")] = 0,
    cell_km: Annotated[
        float | None, typer.Option(metavar="KM", help="The side of a cell, for a map without coordinates.")
    ] = None,
    config: Annotated[
        str, typer.Option("--config", metavar="CONFIG", help="A TOML file or a preset, for its [detection].")
    ] = "airglow",
    overrides: Overrides = None,
) -> None:
    """Find the wave packets in a map, and write a table and a picture of them."""
    from streamproc.config.load import load_config
    from streamproc.datasets.maps import read_map
    from streamproc.errors import InputError
    from streamproc.storage.atomic import output_file, output_folder
    from streamproc.storage.packets import Picture, write_table

    if cell_km is not None and not 0 < cell_km < float("inf"):
        raise InputError("--cell-km must be a positive number")
    settings = load_config(config, overrides or ()).detection
    source = read_map(file, variable, band, index, cell_km)
    name = file.resolve().parent.name if file.name == "swath.nc" else file.resolve().name.removesuffix(".nc")
    folder, rows = output_folder(out or Path("out/waves") / name), source.rows
    print(f"{file}: {source.description}")
    packets = _search(source, settings)
    with output_file(folder / "packets.csv") as scratch:
        write_table(scratch, packets)
    with output_file(folder / "packets.png") as scratch:
        origin_km = rows.along_km[0], rows.first_across_km
        picture = Picture(
            rows.radiance, rows.quality, origin_km, rows.cell_km, rows.is_anomaly, source.transposed
        )
        picture.drawn(packets, f"{name}: {rows.band}").save(scratch)
    _print_strongest(packets)
    print(
        f"{len(packets)} packet(s) at p < {settings.packet_p_value:g}: see packets.csv and .png in {folder}"
    )


def _search(source: "MapFile", settings: "DetectionConfig") -> "list[Packet]":
    from itertools import chain

    from streamproc.detection.packets import Evidence, PacketList
    from streamproc.detection.watch import SlidingWindow
    from streamproc.errors import InputError

    rows, found = source.rows, PacketList(settings)
    packets: list[Packet] = []
    window = SlidingWindow(max(settings.window_km, _FEWEST_ROWS * rows.cell_km))
    with progress_bar() as bar:
        task = bar.add_task("searching rows", total=len(rows))
        for part, last in chain(window.add(rows), window.close()):
            packets += found.report(part, last, Evidence(source.blur))
            bar.update(task, completed=int(rows.along_km.searchsorted(part.along_km[-1])) + 1)
    if not found.searches:
        raise InputError(
            f"cannot search for waves of {settings.shortest_packet_km:g} to {settings.longest_km:g} km: "
            "the map is too small, too coarse, constant, or nearly all missing or flagged"
        )
    # Without latitudes, the file's y stands for north.
    return [
        each.model_copy(update={"azimuth_deg": (90 - each.azimuth_deg) % 180})
        if source.transposed and each.lat is None
        else each
        for each in packets
    ]


def _print_strongest(packets: "list[Packet]") -> None:
    if packets:
        print("number  wavelength_km  azimuth_deg  amplitude  size_km  along_km  across_km   p_value")
    for p in sorted(packets, key=lambda packet: packet.p_value)[:_LINES]:
        print(
            f"{p.number:6}  {p.wavelength_km:13.1f}  {p.azimuth_deg:11.0f}  {p.amplitude:9.3g}  "
            f"{p.size_km:7.0f}  {p.along_km:8.0f}  {p.across_km:9.0f}  {p.p_value:8.1e}"
        )
