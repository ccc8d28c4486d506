"""Text as editors and other systems save it."""

import codecs


def plain(data: bytes) -> bytes:
    """Text without a byte-order mark, with one byte per digit."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)
