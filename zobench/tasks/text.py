"""The one place where a user's file becomes text."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from pathlib import Path

from zobench.errors import UsageError
from zobench.tasks import limits

_CHUNK = 1 << 20
_GZIP_BEST_RATIO = 1032
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet (which is read if it is named .xlsx) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (which is read if it is named .xls)",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"\xfd7zXZ": "an xz archive",
    b"version https://git-lfs": "a Git LFS pointer (git lfs pull fetches the file)",
}
# Nearly any bytes decode as Windows-1252. These are what other encodings look like when they do.
_NOT_WESTERN = re.compile(
    rb"[\xc2\xc3\xc5][\x80-\xbf]|\xe2[\x80-\x9e][\x80-\xbf]|\xf0\x9f"  # UTF-8 in the same file
    rb"|[\x81\x8d\x8f\x90\x9d]"  # unassigned
    rb"|[\xa1-\xaa\xac-\xba\xbc-\xff]{4}"  # a word in another script
    rb"|[\x82\x83\x88\x89][\x80-\xff]|\x83[A-Za-z]"  # Shift JIS
    rb"|(?<=[a-z])[\x87-\x89\x8e\x9f\xa5\xb3\xb9\xbf\xd5](?=[a-z])"  # Mac Roman, Central European
)
_WITHOUT_SPACES = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")


def read_text(path: Path | str, encoding: str | None = None) -> str:
    """A file's text with ``\\n`` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decode(read_bytes(Path(path)), str(path), encoding)[0]


def read_bytes(path: Path) -> bytes:
    """A file's content, decompressed if it is gzipped."""
    try:
        require_size(path.stat().st_size, path)
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                return _read_within_limit(file, path)
            stream = gzip.GzipFile(fileobj=file)
            if path.stat().st_size * _GZIP_BEST_RATIO > limits.MAX_FILE_BYTES // 16:
                # Measured first and thrown away, so that a refusal takes no memory.
                while stream.read(_CHUNK):
                    require_size(stream.tell(), path)
                stream.seek(0)
            return _read_within_limit(stream, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise UsageError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from None
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror or error}.") from None


def _read_within_limit(stream: io.BufferedIOBase, path: Path) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        require_size(content.tell() + len(chunk), path)
        content.write(chunk)
    return content.getvalue()


def require_size(size: int, path: Path | str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise UsageError(
            f"{path} holds more than the limit of {limits.MAX_FILE_BYTES / 2**20:,.0f} MiB. "
            "A run samples a few thousand rows, so save a part of the file."
        )


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether it was taken to be Windows-1252 for want of anything better."""
    for magic, what in _NOT_TEXT.items():
        if content.startswith(magic):
            raise UsageError(f"{name} is {what}, not text. Unpack it or save it as UTF-8 text.")
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text, guessed = content.decode(known or "utf-8"), False
    except UnicodeDecodeError as error:
        if known or _NOT_WESTERN.search(content):
            before = content[: error.start].decode(known or "utf-8", errors="replace")
            line = _unix_lines(before).count("\n") + 1
            raise UsageError(
                f"{name}, line {line}: byte 0x{content[error.start]:02X} is not valid "
                f"{known or 'UTF-8, and the file does not look like Windows-1252'}. Save it as "
                'UTF-8, or name the encoding of a data file, as in data.encoding = "cp1251".'
            ) from None
        text, guessed = content.decode("cp1252"), True
    return _unix_lines(text.lstrip("\ufeff")), guessed


def normalised(text: str) -> str:
    """Without the invisible differences that copying and saving bring, which change the tokens."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def _unmarked_utf16(content: bytes) -> str | None:
    """Headers and keys are mostly ASCII, which in UTF-16 leaves every other byte zero."""
    even, odd = content[0:16:2], content[1:16:2]
    if len(content) >= 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(content) >= 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_unspaced(character: str) -> bool:
    """Whether its script puts no spaces between words."""
    return not character.isascii() and unicodedata.name(character, "").startswith(_WITHOUT_SPACES)
