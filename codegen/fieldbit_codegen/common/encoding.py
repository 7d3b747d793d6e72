"""Finds out how a text file was encoded."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949, 950)
]
_CHUNK_BYTES = 1 << 20
LENIENT = "fieldbit-lenient"  # for `errors`: a stray byte is read as Windows-1252


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT, _as_western)


def detect(file: IO[bytes], expected: Iterable[str] = ()) -> str:
    """A codec's name. `expected` are words that the file may hold, which settle a code page."""
    head = chunk = file.read(_CHUNK_BYTES)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if abs(even - odd) > len(head[:400]) / 5:
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid = 0
    while chunk:
        if not chunk.isascii():
            text = decoder.decode(chunk, final=len(chunk) < _CHUNK_BYTES)
            broken = text.count("\ufffd")
            valid += len(text) - len(text.encode("ascii", "ignore")) - broken
            # A stray byte, as a power cut leaves, does not make the rest anything but UTF-8.
            if broken > valid / 3 + chunk.count("\ufffd".encode()):
                return _code_page(head + b"\n" + chunk, expected)
        chunk = file.read(_CHUNK_BYTES)
    return "utf-8"


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        return detect(file)


def read_text(path: Path) -> str:
    """A small file's text, with Unix line ends."""
    return path.read_text(encoding_of(path), errors=LENIENT)


def _code_page(sample: bytes, expected: Iterable[str]) -> str:
    text = b"\n".join([line for line in sample.splitlines() if not line.isascii()][:2000])
    words = [word.casefold() for word in expected if not word.isascii()][:200]
    decoded = {page: text.decode(page, "replace").casefold() for page in _CODE_PAGES}
    hits = {page: sum(word in decoded[page] for word in words) for page in _CODE_PAGES}
    if any(hits.values()):
        return max(hits, key=hits.__getitem__)
    # Statistics mislead on text that is nearly all digits, so they are asked only when the
    # western code page gives nonsense: runs of accents, or signs in the middle of words.
    if not re.search(
        r"[^\0-\x7f]{3}|[^\W\d][£¥¹¼¾¿¯�]|[£¥¹¼¾¯�][^\W\d]|[a-z]³[a-z]", decoded["cp1252"]
    ):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(text, cp_isolation=[*_CODE_PAGES, "gbk"]).best()
    return best.encoding if best else "cp1252"
