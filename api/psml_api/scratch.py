"""The API's temporary files. They have no names, so a cleaner cannot take one that is in use."""

import logging
import os
import tempfile
from typing import BinaryIO

from fastapi import HTTPException

from psml_db.capacity import is_disk_full

logger = logging.getLogger(__name__)


def temporary_file() -> BinaryIO:
    try:
        return _new_file()
    except OSError as error:
        if is_disk_full(error):
            raise
        logger.error("the temporary folder cannot be used: %s", error)
        detail = "The service cannot use its temporary folder, which large requests need."
        raise HTTPException(503, f"{detail} Tell its admin.") from None


def is_usable() -> bool:
    try:
        with _new_file() as file:
            file.write(b"psml")
    except OSError:
        return False
    return True


def _new_file() -> BinaryIO:
    """The folder is made again if a cleaner has removed it."""
    os.makedirs(tempfile.gettempdir(), exist_ok=True)
    return tempfile.TemporaryFile()
