import struct
import zlib

import numpy as np
import PIL.Image
import pytest
import tifffile
from astropy.io import fits

from streamproc.datasets.images import read_image
from streamproc.errors import InputError

DEEP = np.random.default_rng(0).integers(0, 65536, (6, 7, 4)).astype("u2")
BYTES = (DEEP >> 8).astype("u1")


def test_16_bit_colour_png_keeps_its_low_bits(tmp_path):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in DEEP))
    chunks = chunk(b"IHDR", struct.pack(">IIBBBBB", 7, 6, 16, 6, 0, 0, 0)) + chunk(b"IDAT", rows)
    (tmp_path / "a").write_bytes(b"\x89PNG\r\n\x1a\n" + chunks + chunk(b"IEND", b""))
    image = read_image(tmp_path / "a")
    np.testing.assert_array_equal(image.pixels, DEEP[..., :3])
    np.testing.assert_allclose(image.alpha, DEEP[..., 3] / 65535, rtol=1e-6)
    np.testing.assert_array_equal(image.channel("sum"), DEEP[..., :3].sum(axis=2))
    np.testing.assert_array_equal(image.channel("blue"), DEEP[..., 2])


@pytest.mark.parametrize("kind", ["png", "tiff"])
@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
def test_modes_under_a_wrong_suffix(tmp_path, kind, mode):
    picture = PIL.Image.fromarray(BYTES[..., :3] if mode == "P" else BYTES).convert(mode)
    picture.save(tmp_path / "a.jpg", kind)
    image = read_image(tmp_path / "a.jpg")
    np.testing.assert_array_equal(image.pixels, picture.convert("L" if "L" in mode else "RGB"))
    assert (image.alpha is not None) == ("A" in mode)


@pytest.mark.parametrize("pixels", [DEEP[..., 0], DEEP[..., :3], DEEP[..., 0] / np.float32(-7)])
def test_compressed_big_endian_tiff(tmp_path, pixels):
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression="lzw", byteorder=">")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels, pixels)


def test_planar_and_inverted_tiff(tmp_path):
    planes = np.moveaxis(DEEP[..., :3], 2, 0)
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels, DEEP[..., :3])
    tifffile.imwrite(tmp_path / "a.tif", DEEP[..., 0], photometric="miniswhite")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels, 65535 - DEEP[..., 0])


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_extension_with_the_primary_header(tmp_path, name):
    primary = fits.PrimaryHDU(header=fits.Header({"EXPTIME": 2.5}))
    fits.HDUList([primary, fits.ImageHDU(np.moveaxis(DEEP[..., :3], 2, 0))]).writeto(tmp_path / name)
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(image.pixels, DEEP[..., :3])
    assert image.header["EXPTIME"] == 2.5


def test_a_real_ccd_frame_is_unsigned(data):
    path = next((data / "fits").glob("darks-expos10s*"))
    stored = np.frombuffer(path.read_bytes()[5760:], ">i2", 1024**2).reshape(1024, 1024)
    image = read_image(path)
    assert image.pixels.dtype == np.uint16 and image.header["EXPTIME"] == 10
    np.testing.assert_array_equal(image.pixels, stored.astype(int) + 32768)


@pytest.mark.parametrize("kind", ["png", "tiff", "jpeg"])
def test_a_cut_file_is_an_input_error(tmp_path, kind):
    PIL.Image.fromarray(np.tile(BYTES[..., :3], (9, 9, 1))).save(tmp_path / "a", kind)
    whole = (tmp_path / "a").read_bytes()
    (tmp_path / "a").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a")


def test_a_stack_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 6, 7), "u1"))
    with pytest.raises(InputError, match="stack of 5"):
        read_image(tmp_path / "a.tif")


def test_a_palette_with_a_transparent_entry(tmp_path):
    picture = PIL.Image.fromarray(BYTES[..., :3]).quantize(4)
    picture.save(tmp_path / "a.png", transparency=2)
    image = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(image.pixels, picture.convert("RGB"))
    np.testing.assert_array_equal(image.alpha, np.asarray(picture) != 2)
