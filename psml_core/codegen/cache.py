"""Machine code on disk, each piece in one file under a digest of all that it was built from.

A piece is written whole or not at all, and checked as it is read. So a cache that is damaged,
full, read-only or shared between machines costs only time.
"""

import hashlib
import os
import secrets
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    return Path(os.environ.get("PSML_CACHE_DIR") or platformdirs.user_cache_path("psml"))


@dataclass(frozen=True)
class Shelf:
    """A folder of the cache. Beyond `most` pieces, those used least recently are removed.

    A `recipe` names everything that the code depends on, the processor included.
    """

    name: str
    most: int

    def read(self, recipe: str) -> bytes | None:
        """The code, if it is there and whole: damaged code would crash, or worse, not crash."""
        content, path = b"", self._path(recipe)
        with suppress(OSError):
            content = path.read_bytes()
            os.utime(path)
        seal, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return code if _seal(path, code) == seal else None

    def write(self, recipe: str, code: bytes) -> None:
        path = self._path(recipe)
        draft = path.with_name(f"draft-{secrets.token_hex(8)}")
        with suppress(OSError):
            _make_room(path.parent, self.most, path)
            try:
                draft.write_bytes(_seal(path, code) + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, recipe: str) -> Path:
        return cache_folder() / self.name / hashlib.sha256(recipe.encode()).hexdigest()


# The code that is generated for models; and our own loops, of which a release has under 100.
KERNELS, LOOPS = Shelf("kernels", 2000), Shelf("loops", 400)


def _seal(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that sound code in the wrong file is not taken."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _make_room(folder: Path, most: int, wanted: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if len(names := set(os.listdir(folder)) - {wanted.name}) < most:
        return
    others = [folder / name for name in names]
    with suppress(OSError):  # Another process may be pruning too.
        for path in sorted(others, key=os.path.getmtime, reverse=True)[most * 3 // 4 :]:
            (shutil.rmtree if path.is_dir() else os.remove)(path)
