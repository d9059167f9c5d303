"""Fast gzip, in which the same content always gives the same file. Maps can then be compared by their checksums."""

from typing import Any, BinaryIO

from isal import igzip

FIRST_BLOCK = 8  # bytes. Any length from 4 to 16 will do


class RepeatableGzip(igzip.IGzipFile):
    """ISA-L's gzip, with no name or date in it, and with a short first block.

    When ISA-L 2.32 starts on a longer block, it hashes a memory address in place of the data. About one file in 8,000
    then has other bytes for the same content. Its level 3 does not, but slows a total-body scan's fit by a quarter.
    """

    def __init__(self, file: BinaryIO) -> None:
        super().__init__("", "wb", 1, file, mtime=0)
        self._has_begun = False

    def write(self, data: Any) -> int:
        if self._has_begun or not data:
            return super().write(data)
        self._has_begun = True
        written = super().write(data[:FIRST_BLOCK])
        self.flush()
        return written + super().write(data[FIRST_BLOCK:])
