"""Finds out how a text file was encoded."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

_BYTE_ORDER_MARKS = (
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
_UTF16_SAMPLE_BYTES = 400
_MAX_SAMPLE_LINES = 2000
_MAX_EXPECTED_WORDS = 200
# What other code pages look like when read as Windows-1252: runs of accents, or signs inside words.
_GARBLED_CP1252 = re.compile(r"[^\0-\x7f]{3}|[^\W\d][£¥¹¼¾¿¯�]|[£¥¹¼¾¯�][^\W\d]|[a-z]³[a-z]")
LENIENT = "fieldbit-lenient"  # an `errors` handler, which reads a stray byte as Windows-1252


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Return the undecodable bytes as Windows-1252 text, and the position at which to go on."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT, _decode_as_cp1252)


def detect(file: IO[bytes], expected: Iterable[str] = ()) -> str:
    """Return the name of the codec that a file was written with.

    `expected` are words that the file may hold, such as a column's name. They help to choose among
    code pages, such as Windows-1252, if the file is not in UTF-8, UTF-16 or UTF-32.
    """
    head = file.read(_CHUNK_BYTES)
    for mark, codec in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return codec
    if utf16_codec := _unmarked_utf16(head[:_UTF16_SAMPLE_BYTES]):
        return utf16_codec
    invalid_chunk = _first_chunk_not_utf8(head, file)
    if invalid_chunk is None:
        return "utf-8"
    return _guess_code_page(head + b"\n" + invalid_chunk, expected)


def encoding_of(path: Path) -> str:
    """Return the name of the codec that the file at `path` was written with."""
    with path.open("rb") as file:
        return detect(file)


def read_text(path: Path) -> str:
    """Return a small file's text, whatever its encoding, with Unix line ends."""
    return path.read_text(encoding_of(path), errors=LENIENT)


def _unmarked_utf16(sample: bytes) -> str | None:
    """Return the codec of UTF-16 text that has no byte order mark, or None for other text.

    `sample` is the start of the file. In UTF-16, each ASCII character has one zero byte: "A" is 41
    00 in little-endian order, and 00 41 in big-endian order.
    """
    even_zeros, odd_zeros = sample[::2].count(0), sample[1::2].count(0)
    min_imbalance = len(sample) / 5  # pure ASCII in UTF-16 gives len(sample) / 2
    if abs(even_zeros - odd_zeros) <= min_imbalance:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _first_chunk_not_utf8(head: bytes, file: IO[bytes]) -> bytes | None:
    """Return the first chunk with too many errors to be UTF-8, or None if the file is UTF-8.

    `head` is the first chunk, which has already been read from `file`. A few invalid bytes, as a
    power cut may leave, are tolerated in a file that is otherwise UTF-8.
    """
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid_non_ascii = 0
    chunk = head
    while chunk:
        if not chunk.isascii():
            text = decoder.decode(chunk, final=len(chunk) < _CHUNK_BYTES)
            # The decoder puts the replacement character U+FFFD in place of each invalid sequence.
            replacements = text.count("\ufffd")
            non_ascii = len(text) - len(text.encode("ascii", "ignore"))
            valid_non_ascii += non_ascii - replacements
            # The file itself may hold a correctly encoded U+FFFD, which is not an error.
            replacements_in_file = chunk.count("\ufffd".encode())
            allowed_errors = valid_non_ascii / 3  # one for every three valid characters so far
            if replacements > allowed_errors + replacements_in_file:
                return chunk
        chunk = file.read(_CHUNK_BYTES)
    return None


def _guess_code_page(sample: bytes, expected: Iterable[str]) -> str:
    """Return the code page in which `sample` holds the most of the `expected` words.

    If no code page shows any such word, return the likeliest code page. ASCII is the same in all of
    them, so only the lines and the words with other characters are used.
    """
    lines = [line for line in sample.splitlines() if not line.isascii()]
    non_ascii_bytes = b"\n".join(lines[:_MAX_SAMPLE_LINES])
    words = [word.casefold() for word in expected if not word.isascii()][:_MAX_EXPECTED_WORDS]
    text_by_page = {
        page: non_ascii_bytes.decode(page, "replace").casefold() for page in _CODE_PAGES
    }
    hits_by_page = {page: sum(word in text_by_page[page] for word in words) for page in _CODE_PAGES}
    if any(hits_by_page.values()):
        return max(hits_by_page, key=lambda page: hits_by_page[page])
    # Prefer Windows-1252, unless the text looks garbled in it. The statistical guess below is the
    # last resort, because it is often wrong for text that is nearly all digits.
    if not _GARBLED_CP1252.search(text_by_page["cp1252"]):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(non_ascii_bytes, cp_isolation=[*_CODE_PAGES, "gbk"]).best()
    return best.encoding if best else "cp1252"
