"""Text files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from tvpatlak._shared.errors import InputError

MAX_BYTES = 50_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The first `limit` bytes of a file, or all of one that is no larger than `MAX_BYTES`."""
    try:
        size = path.stat().st_size
        if limit is None and size > MAX_BYTES:
            raise InputError(f"{path} is larger than {MAX_BYTES // 10**6} MB, the limit for text. Check the file name.")
        with path.open("rb") as file:
            return file.read(limit or size)
    except OSError as error:
        remedy = "Check the path." if path.is_absolute() else f"Check the path, which counts from {Path.cwd()}."
        if path.is_symlink():
            remedy = "Fetch the file that this link points to."
        raise InputError(f"{path} cannot be read: {error.strerror}. {remedy}") from None


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, else as UTF-16 if it looks so, UTF-8, or Windows-1252. Line ends become LF."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or check the file name.")
    return re.sub(r"\r+\n|\r", "\n", text)


def spaced(heading: str) -> str:
    """'FrameStart' as 'Frame Start'."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", heading))


def words(heading: str) -> str:
    """A heading as lower-case words, so that 'FrameStart [s]' and 'frame_start_s' are alike."""
    return " ".join(re.findall(r"[^\W_]+", spaced(heading).lower()))
