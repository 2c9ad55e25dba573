"""One image's own samples, at their own depth and with their profile unapplied."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pikepdf
from pikepdf import Name, Object

from unbleed.scans import jpeg, jpeg2000
from unbleed.scans.pdf import rendering
from unbleed.scans.pdf.placements import size_of
from unbleed.scans.raster import Raster

DEVICE_SPACES = {1: Name.DeviceGray, 3: Name.DeviceRGB}
_LOSSLESS = {"/FlateDecode", "/LZWDecode", "/RunLengthDecode", "/ASCII85Decode", "/ASCIIHexDecode"}
_CHANNELS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3}


class Colours(NamedTuple):
    """A grey or RGB `space`, which may lie behind a palette."""

    space: Any
    channels: int
    profile: bytes | None
    palette: list[Any] | None


def colours_of(image: Object) -> Colours | None:
    def family(space: Any) -> str:
        return str(space[0] if isinstance(space, pikepdf.Array) else space)

    space, palette = image.get("/ColorSpace"), None
    if isinstance(space, pikepdf.Array) and family(space) == "/Indexed":
        table = space[3].read_bytes() if isinstance(space[3], pikepdf.Stream) else bytes(space[3])
        space, palette = space[1], [int(space[2]), pikepdf.String(table)]
    if isinstance(space, pikepdf.Array) and family(space) == "/ICCBased" and space[1].N in (1, 3):
        return Colours(space, int(space[1].N), space[1].read_bytes(), palette)
    channels = _CHANNELS.get(family(space))
    return Colours(space, channels, None, palette) if channels else None


def raster_of(image: Object) -> Raster:
    colours = colours_of(image)
    raster = _own_samples(image, colours) or _converted_samples(image, colours)
    profile = colours and colours.profile
    if colours and profile:
        shape = (*raster.samples.shape[:2], colours.channels)
        samples = np.broadcast_to(raster.samples, shape)
        bits = raster.bits if shape == raster.samples.shape else 8
        samples = samples if bits == raster.bits else samples * np.uint8(255)
        return replace(raster, samples=samples, bits=bits, colours=shape[2], icc_profile=profile)
    # Viewers go by the image's colour space, and ignore a profile inside its JPEG or JPEG 2000.
    return replace(raster, icc_profile=None) if colours else raster


def _own_samples(image: Object, colours: Colours | None) -> Raster | None:
    listed = image.get("/Filter", pikepdf.Array())
    filters = [str(name) for name in (listed if isinstance(listed, pikepdf.Array) else [listed])]
    (width, height), bits = size_of(image), image.get("/BitsPerComponent")
    if filters == ["/JPXDecode"] and "/ColorSpace" not in image:
        return _plain(image, None)
    if not colours or colours.palette:
        return None
    ranges = [float(end) for end in image.get("/Decode", [])]
    if ranges not in ([], [0, 1] * colours.channels, [1, 0] * colours.channels):
        return None
    parameters = image.get("/DecodeParms")
    if filters == ["/JPXDecode"]:
        return _plain(image, colours.channels)
    if filters == ["/DCTDecode"] and b"/ColorTransform" not in _spelt(parameters):
        raster = jpeg.decode(image.read_raw_bytes(), int(height))
        samples = raster.samples[:, :width]
    elif _LOSSLESS.issuperset(filters) and bits in (8, 16):
        dtype = np.dtype(">u2" if bits == 16 else "u1")
        data = image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
        samples = np.frombuffer(data, dtype, height * width * colours.channels)
        samples = samples.reshape(height, width, -1).astype(dtype.newbyteorder("="), copy=False)
        raster = Raster.of(samples)
    else:
        return None
    if samples.shape != (height, width, colours.channels):
        return None
    return replace(raster, samples=~samples if ranges[:1] == [1] else samples)


def _spelt(value: Any) -> bytes:
    return value.unparse(resolved=True) if isinstance(value, Object) else b""


def _plain(image: Object, channels: int | None) -> Raster | None:
    """A JPEG 2000 in grey or RGB. PDF ignores its alpha."""
    try:
        jpeg2000.header_of(data := image.read_raw_bytes())
    except jpeg2000.Unsupported:
        return None
    raster = jpeg2000.decode(data)
    if raster.colours != (channels or raster.colours) or raster.colours not in (1, 3):
        return None
    if raster.samples.shape[1::-1] != tuple(size_of(image)):
        return None
    return replace(raster, samples=raster.samples[..., : raster.colours], alpha=None)


def _converted_samples(image: Object, colours: Colours | None) -> Raster:
    """Let PDFium decode the rest (fax, JBIG2, palettes, CMYK) to 8-bit grey or RGB."""
    space: Any = None
    if colours and colours.profile:
        space = DEVICE_SPACES[colours.channels]
        space = [Name.Indexed, space, *colours.palette] if colours.palette else space
    samples, bits = rendering.decoded(image, space), image.get("/BitsPerComponent")
    if bits == 1 and samples.shape[2] == 1 and ((samples == 0) | (samples == 255)).all():
        return Raster.of(samples // 255, 1)
    lost = ("its 16-bit colours had to be rendered in 8 bits",) * (bits == 16)
    return Raster.of(samples, warnings=lost)
