"""Bytes into text, for data files and run files alike."""

import codecs
from typing import Any

from ..._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_legacy(error: Any) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, so that one stray byte spoils nothing else."""
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("distenkbf-legacy", _as_legacy)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 have every other byte zero.
    head = raw[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 3:
            return encoding
    return None


def decode(raw: bytes, source: str, encoding: str | None = None) -> str:
    """With every kind of line end as a newline."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"observations.encoding = '{encoding}' is not a known encoding.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{source} is not valid {encoding} text; it may be cut short. Save it again as "
                "UTF-8."
            ) from None
        # Legacy code pages agree on digits and signs, so a wrong guess can only garble names.
        text = raw.decode("utf-8", errors="distenkbf-legacy")
    if "\0" in text:
        raise InputError(
            f"{source} holds binary data where text was expected. Check the path and the file's "
            "format."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
