"""FITS containers and headers."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from image_sets import frames, ring, table
from streamproc.datasets.fits import read_header
from streamproc.datasets.images import read_image
from streamproc.errors import InputError

PIXELS = np.random.default_rng(0).integers(0, 65535, (6, 8)).astype("u2")
NOON_NS = 1_710_417_600 * 10**9


def write(path, *extensions):
    units = [fits.ImageHDU(pixels, fits.Header(cards)) for pixels, cards in extensions]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    return path


def compress(data):
    """Unix compress, with codes of nine bits that are all plain bytes."""
    bits = (np.frombuffer(data, "u1")[:, None] >> np.arange(9)) & 1
    return b"\x1f\x9d\x89" + np.packbits(bits, bitorder="little").tobytes()


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz", "Z", "zip", "fz"])
def test_files_that_were_compressed_after_they_were_listed(tmp_path, packing):
    table(tmp_path, ring(1), lambda *_: {"file": "a.fits"})
    plain, path = write(tmp_path / "plain.fits", (PIXELS, {"EXPTIME": 3})), tmp_path / f"a.fits.{packing}"
    if packing == "fz":
        fits.CompImageHDU(PIXELS, fits.Header({"EXPTIME": 3})).writeto(path)
    elif packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(plain, "a.fits")
            archive.writestr("__MACOSX/._a.fits", "")
    else:
        pack = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "Z": compress}[packing]
        path.write_bytes(pack(plain.read_bytes()))
    (frame,) = frames(tmp_path)
    np.testing.assert_array_equal(frame.image, PIXELS)
    assert frame.exposure_s == 3


@pytest.mark.parametrize("binning", [1, 2])
def test_amplifiers_are_joined_without_their_overscan(tmp_path, binning):
    def amplifier(pixels, x1, x2, y1, y2):
        cards = {"DATASEC": "[3:6,1:3]", "DETSEC": f"[{x1}:{x2}, {y1}:{y2}]"}
        return np.pad(pixels, ((0, 1), (2, 0))), cards

    x, y = 4 * binning, 3 * binning
    path = write(
        tmp_path / "a.fits",
        amplifier(PIXELS[:2:-1, :3:-1], 2 * x, x + 1, 2 * y, y + 1),
        amplifier(PIXELS[:3, :4], 1, x, 1, y),
        amplifier(PIXELS[:3, :3:-1], 2 * x, x + 1, 1, y),
        amplifier(PIXELS[:2:-1, :4], 1, x, 2 * y, y + 1),
    )
    assert read_image(path).pixels.dtype == np.uint16
    np.testing.assert_array_equal(read_image(path).pixels, PIXELS)


def test_gaps_and_blank_pixels_are_left_out(tmp_path):
    left, right = {"DETSEC": "[1:3,1:6]", "BLANK": int(PIXELS[1, 1]) - 32768}, {"DETSEC": "[5:8,1:6]"}
    expected = PIXELS.astype(float)
    expected[:, 3] = expected[1, 1] = np.nan
    path = write(tmp_path / "a.fits", (PIXELS[:, :3], left), (PIXELS[:, 4:], right))
    np.testing.assert_array_equal(read_image(path).pixels, expected)


@pytest.mark.parametrize(
    ("second", "cause"),
    [("", "no DETSEC"), ("[1:8,1:6]", "overlap"), ("[9:12,1:6]", "do not fit"), ("[9001:9008,1:6]", "far")],
)
def test_images_that_cannot_be_joined_are_refused(tmp_path, second, cause):
    path = write(tmp_path / "a.fits", (PIXELS, {"DETSEC": "[1:8,1:6]"}), (PIXELS, {"DETSEC": second}))
    with pytest.raises(InputError, match=rf"a\.fits: it holds 2 images.*{cause}"):
        read_image(path)


def test_pages_appended_to_a_tiff_are_refused(tmp_path):
    for _ in range(2):
        tifffile.imwrite(tmp_path / "a.tif", PIXELS, append=True)
    with pytest.raises(InputError, match="stack of 2"):
        read_image(tmp_path / "a.tif")


def test_errors_and_masks_are_no_part_of_the_image(tmp_path, logged):
    table(tmp_path, ring(2), lambda i, _: {"file": "a.fits", "exposure": 1, "cx": None, "cy": None})
    write(tmp_path / "a.fits", (0 * PIXELS, {"EXTNAME": "UNCERT"}), (PIXELS, {}))
    np.testing.assert_array_equal(frames(tmp_path)[1].image, PIXELS)
    assert [entry["names"] for entry in logged] == [["UNCERT"]]


def test_colours_in_extensions(tmp_path):
    planes = [(PIXELS // n, {"EXTNAME": name}) for n, name in ((3, "BLUE"), (1, "RED"), (2, "GREEN"))]
    np.testing.assert_array_equal(read_image(write(tmp_path / "a", *planes)).channel("blue"), PIXELS // 3)


def test_a_file_that_breaks_off_is_not_read_as_its_first_part(tmp_path):
    halves = (PIXELS[:, :4], {"DETSEC": "[1:4,1:6]"}), (PIXELS[:, 4:], {"DETSEC": "[5:8,1:6]"})
    whole = write(tmp_path / "a.fits", *halves).read_bytes()
    cuts = [whole[: 3 * 2880 + extra] for extra in (4, 160, 2000, 2880, 2890)]
    for cut in (*cuts, gzip.compress(whole)[:-60]):
        (tmp_path / "a.fits").write_bytes(cut)
        with pytest.raises(InputError, match=r"a\.fits"):
            read_image(tmp_path / "a.fits")


def header(folder, cards):
    unit = fits.PrimaryHDU(PIXELS)
    unit.header.update(cards)
    unit.writeto(folder / "a.fits")
    return read_header(folder / "a.fits")


@pytest.mark.parametrize(
    "cards",
    [
        {"EXPTIME": None, "EXPOSURE": 10.0},
        {"EXPTIME": -1, "XPOSURE": (10, "[s] min of the ms clock")},
        {"EXPTIME": "10,0"},
        {"EXPOSURE": "10000 ms"},
        {"EXPOSURE": (1e4, "Exposure time in milliseconds")},
        {"EXPTIME": (1 / 6, "the camera's exposure in minutes")},
        {"ITIME": (1e7, "[us]")},
    ],
)
def test_exposures(tmp_path, cards):
    assert header(tmp_path, cards).exposure_s() == pytest.approx(10)


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2024-03-14", "TIME-OBS": "12:00:04.5", "DATE": "2025-01-01T00:00:00"},
        {"DATE-OBS": "2024-03-14T00:00:00", "UT": "12:00:04.500"},
        {"DATE-OBS": "14/03/24", "UTSTART": "12:00:04.5"},
        {"DATE-OBS": "14-Mar-2024", "TIME-OBS": "12:00:04.5"},
        {"DATE-OBS": "2024-03-14T12-00-04.5"},
        {"DATE-OBS": "2024-03-14T12:00:04:500"},
        {"DATE-OBS": "2024/03/14 12:00:04.5Z", "TIME-OBS": "2024-03-13T12:00:04.5"},
        {"DATE-OBS": "2024-03-14T07:00:04.5-05:00"},
        {"DATE_OBS": "20240314T120004.5"},
        {"DATE-OBS": "2024-03-14T11:00:00", "DATE-AVG": "2024-03-14T12:00:05.5"},
        {"DATE-OBS": ("2024-03-14T12:00:06.5", "UTC at end of exposure")},
        {"DATE-END": "2024-03-14", "TIME-END": "12:00:06.5"},
        {"DATE-OBS": "2024-03-14", "UTC": 43204.5, "MJD-OBS": 60383.5 + 4.5 / 86400},
        {"MJD": 60383, "JD": (2460384 + 5.5 / 86400, "Julian date at mid-exposure")},
        {"DATE-OBS": "2024-03-14T12:00:41.5", "TIMESYS": "TAI"},
        {"DATE-OBS": "2024-03-14T12:00:22.5", "TIMESYS": "GPS"},
        {"DATE-OBS": "2024-03-14T12:01:13.684", "TIMESYS": "TT"},
    ],
)
def test_times(tmp_path, cards):
    assert header(tmp_path, cards).middle_ns(2) - NOON_NS == pytest.approx(5.5e9, abs=1e5)


@pytest.mark.parametrize(
    ("cards", "card"),
    [
        ({"DATE-OBS": "2024-13-44T12:00:00"}, "DATE-OBS"),
        ({"DATE-OBS": "03/04/2024 12:00:00"}, "DATE-OBS"),
        ({"DATE-OBS": "2024-03-14", "UT": 12.25}, "UT"),
        ({"DATE-OBS": "2024-03-14T12:00:00", "TIMESYS": "TCB"}, "TIMESYS"),
        ({"JD": 383.5}, "JD"),
    ],
)
def test_a_bad_time_names_the_file_and_the_card(tmp_path, cards, card):
    with pytest.raises(InputError, match=rf"a\.fits: {card} = "):
        header(tmp_path, cards).middle_ns(2)


def fits_set(folder, dates, **columns):
    table(folder, ring(len(dates)), lambda i, _: {"file": f"{i}.fits", "time": None} | columns)
    for i, date in enumerate(dates):
        fits.writeto(folder / f"{i}.fits", np.full((30, 40), i, "u1"), fits.Header({"DATE-OBS": date}))
    return folder


def test_frames_come_in_the_order_of_their_headers(tmp_path, logged):
    found = frames(fits_set(tmp_path, ["2024-03-14T12:00:09", "2024-03-14T12:00:00"], exposure=2))
    assert [(each.image[0, 0], each.time_ns - NOON_NS) for each in found] == [(1, 1e9), (0, 1e10)]
    assert not logged


def test_what_is_assumed_is_said_once(tmp_path, logged):
    found = frames(fits_set(tmp_path, ["2024-03-14T12:00:09", "2024-03-14", ""]))
    assert [(each.time_ns, each.exposure_s) for each in found] == [(0, 1), (1e9, 1), (2e9, 1)]
    assert [(entry["event"][:11], entry["count"]) for entry in logged] == [
        ("no time fou", 2),
        ("no exposure", 3),
    ]


def test_one_time_for_all_images_is_reported(tmp_path, logged):
    frames(fits_set(tmp_path, ["2024-03-14T00:00:00"] * 2, exposure=1))
    assert [entry["event"] for entry in logged] == ["the headers of all images give the same time"]


def test_cards_that_break_the_standard(tmp_path):
    header(tmp_path, {"EXPTIME": 7, "DATE-OBS": "x", "OBJECT": "x"})
    cards = [b"EXPTIME = 2.0e0", b"DATE-OBS= 2024-03-14T12:00:00", b"OBJECT  = 'Zo\xeb / -5\xb0C"]
    data = (tmp_path / "a.fits").read_bytes()
    start = data.index(b"EXPTIME")
    (tmp_path / "a.fits").write_bytes(
        data[:start] + b"".join(c.ljust(80) for c in cards) + data[start + 240 :]
    )
    found = read_image(tmp_path / "a.fits").header
    assert found.middle_ns(found.exposure_s()) == NOON_NS + 10**9


def test_an_orbit_with_one_time_missing_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"1\.fits has no time"):
        frames(fits_set(tmp_path, ["2024-03-14T12:00:09", "2024-03-14"], x=6.8e6))
