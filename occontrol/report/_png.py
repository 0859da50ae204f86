"""Save a figure as a PNG (ISO/IEC 15948) whose rows are not filtered.

Pillow tries five filters on every row and has no option against it. On line drawings that takes
twice as long as the compression, and gives no smaller a file.
"""

import struct
import zlib
from typing import Any

import numpy as np

from ._style import setting

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGBA, _INCH = 6, 0.0254  # the colour type, and metres
_COMPRESSION = 3  # twice as fast as zlib's default


def png(figure: Any) -> bytes:
    """The pixels and resolution that `savefig` gives."""
    dpi = figure.dpi if setting("savefig.dpi") == "figure" else setting("savefig.dpi")
    figure.savefig(sink := _Pixels(), format="rgba", dpi=dpi, backend="agg")
    height, width, _ = sink.pixels.shape
    rows = np.pad(sink.pixels.reshape(height, -1), ((0, 0), (1, 0)))  # each starts with its filter
    chunks = {
        b"IHDR": struct.pack(">IIBB3x", width, height, 8, _RGBA),
        b"pHYs": struct.pack(">IIB", round(dpi / _INCH), round(dpi / _INCH), 1),
        b"IDAT": zlib.compress(rows.data, _COMPRESSION),
        b"IEND": b"",
    }
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )


class _Pixels:
    """Stands for a file, and keeps the array that Matplotlib writes to it."""

    def write(self, buffer: Any) -> None:
        self.pixels = np.asarray(buffer)

    def seek(self, *place: int) -> None:
        """Matplotlib knows a file by this method."""
