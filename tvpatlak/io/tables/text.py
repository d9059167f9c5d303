"""Text files as editors and spreadsheets save them."""

import re
import unicodedata
from pathlib import Path

import charset_normalizer

from tvpatlak._shared.errors import InputError

MAX_BYTES = 50_000_000
# The encodings that editors and spreadsheets write. A short table may be sound in several, and the lowest rank counts.
RANKS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_16": 3, "utf_32": 3, "utf_16_le": 3, "utf_16_be": 3}
ANY_MESS = 100  # charset-normalizer's usual limit is for prose, and refuses a table that has many signs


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
    """The file's text, with LF as its line ends."""
    readings = charset_normalizer.from_bytes(read_bytes(path), cp_isolation=list(RANKS), threshold=ANY_MESS)
    for reading in sorted(readings, key=lambda one: RANKS[one.encoding]):
        text = str(reading).replace("\ufeff", "").rstrip("\x00\x1a")
        if "\x00" not in text:
            return re.sub(r"\r+\n|\r", "\n", text)
    raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or check the file name.")


def spaced(heading: str) -> str:
    """'FrameStart' as 'Frame Start'."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", heading))


def words(heading: str) -> str:
    """A heading as lower-case words, so that 'FrameStart [s]' and 'frame_start_s' are alike."""
    return " ".join(re.findall(r"[^\W_]+", spaced(heading).lower()))
