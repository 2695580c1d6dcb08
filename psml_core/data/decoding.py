"""From bytes to text."""

import codecs

from psml_core.data.table import as_windows_1252
from psml_core.errors import InputError, quote

GUESSED = "Windows-1252"

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
# Python has codecs that are no character sets, and some of those take quadratic time.
_CHARACTER_SETS = ("utf", "cp", "iso", "mac", "ascii", "koi", "euc", "gb", "big5", "shift", "tis")


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    for signature, what in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {what}. Save it as CSV or xlsx.", "data")
    marked = next((known for mark, known in _MARKS if content.startswith(mark)), None)
    chosen = marked or (encoding and _checked(encoding)) or _unmarked_utf16(content)
    try:
        return content.decode(chosen or "UTF-8"), chosen or "UTF-8"
    except UnicodeError as error:
        if chosen is None:
            repaired = content.decode("UTF-8", "replace")
            damaged = repaired.count("\ufffd")
            # A code page almost never gives valid UTF-8 by chance.
            if len(repaired) - len(repaired.encode("ascii", "ignore")) >= 3 * damaged:
                return repaired, f"UTF-8 ({damaged} unreadable bytes)"
            return as_windows_1252(content), GUESSED
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name} row {line} is not valid {chosen}. Save the file as UTF-8.", "data.encoding"
        ) from None


def _checked(encoding: str) -> str:
    try:
        if codecs.lookup(encoding).name.startswith(_CHARACTER_SETS):
            return encoding
    except LookupError:
        pass
    raise InputError(
        f'{quote(encoding)} is not an encoding. Use a name such as "utf-8" or "cp1250".',
        "data.encoding",
    )


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators in UTF-16 leave every other byte zero."""
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
