"""The one place where a user's file becomes text."""

import gzip
import io
import json
import unicodedata
import zlib
from pathlib import Path

from zobench.errors import UsageError
from zobench.tasks import limits

_CHUNK = 1 << 20
_GZIP_BEST_RATIO = 1032
_WITHOUT_SPACES = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")


def read_text(path: Path | str) -> str:
    """A file's text, with ``\\n`` line ends."""
    return decode(read_bytes(Path(path)), str(path))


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


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Only Unicode says what it is. A code page must be named, since a guess could misread it."""
    try:
        text = content.decode(encoding or json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"{name}, line {line}: this is not {error.encoding} text. Unpack it, or save it as "
            'UTF-8. A data file may name its encoding instead: data.encoding = "cp1252" is that of '
            "Excel in Western Europe and America."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def normalised(text: str) -> str:
    """Without the invisible differences that copying and saving bring, which change the tokens."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def is_unspaced(character: str) -> bool:
    """Whether its script puts no spaces between words."""
    return not character.isascii() and unicodedata.name(character, "").startswith(_WITHOUT_SPACES)
