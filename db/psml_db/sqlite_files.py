"""Copy a SQLite file with all that belongs to it, without changing it.

The write-ahead log's layout is that of SQLite's "Database File Format", section 4.
"""

import logging
import shutil
import sqlite3
import struct
from contextlib import closing, suppress
from pathlib import Path

from psml_core.errors import PsmlError, quote

# The log's header: magic, version, page size, checkpoint, salt and checksum.
_HEADER = struct.Struct(">4I8s2I")
# Before each page: its number, the file's size if it ends a commit, salt and checksum.
_FRAME = struct.Struct(">2I8s2I")
# By the log's magic number, the byte order of its checksums.
_BYTE_ORDER = {0x377F0682: "<", 0x377F0683: ">"}

logger = logging.getLogger(__name__)


def copy_whole(path: Path, copy: Path) -> None:
    """Copy all that SQLite would show, with the commits that are only in the log."""
    path = path.resolve()  # SQLite keeps its logs beside a link's target.
    _check_log(path)
    if Path(f"{path}-shm").exists():
        # It may be open, and then only SQLite can read it as of one moment.
        with (
            closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
        return
    # Opening it would leave files beside it, and would fail in a folder that is read-only.
    shutil.copyfile(path, copy)
    for log in ("-wal", "-journal"):
        with suppress(FileNotFoundError):
            shutil.copyfile(f"{path}{log}", f"{copy}{log}")


def _check_log(path: Path) -> None:
    """SQLite takes damage in a log for its end, and drops what follows without a word."""
    with path.open("rb") as file:
        uses_log = file.read(19)[18:] == b"\x02"
    if not (log := Path(f"{path}-wal")).exists():
        if uses_log:
            logger.warning(
                "There is no %s. That is right after a clean stop of psml 0.3.0 or later; "
                "otherwise the last jobs may be in it.",
                quote(log, 300),
            )
        return
    # Twice, since a page that is being written looks damaged for a moment.
    if (damage := _first_damage(log)) is not None and damage == _first_damage(log):
        raise PsmlError(
            f"{quote(log, 300)} is damaged at byte {damage:,}, and holds changes after that. Use "
            "another copy. To give those changes up, run `psml backup` on a copy of that home."
        )
    logger.info("Reading the recent changes in %s too.", quote(log, 300))


def _first_damage(log: Path) -> int | None:
    """Where the checksums first fail, if a commit comes there or later."""
    with log.open("rb") as file:
        if len(header := file.read(_HEADER.size)) < _HEADER.size:
            return None
        magic, _, page_bytes, _, salt, *stored = _HEADER.unpack(header)
        order = _BYTE_ORDER.get(magic)
        if order is None or (sums := _checksum(header[:24], order, [0, 0])) != stored:
            return 0
        damage, size = None, _FRAME.size + page_bytes
        while len(frame := file.read(size)) == size:
            _, is_commit, own_salt, *stored = _FRAME.unpack_from(frame)
            if damage is None:
                sums = _checksum(frame[:8] + frame[_FRAME.size :], order, sums)
                damage = None if (own_salt, stored) == (salt, sums) else file.tell() - size
            # Frames with another salt are left from before the last checkpoint.
            if damage is not None and is_commit and own_salt == salt:
                return int(damage)
    return None


def _checksum(content: bytes, order: str, sums: list[int]) -> list[int]:
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}2I", content):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return [first, second]
