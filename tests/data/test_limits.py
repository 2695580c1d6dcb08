import io
import zipfile

import pytest

from psml_core import InputError, limits
from tests.data.support import column_of, workbook

SHEET = "xl/worksheets/sheet1.xml"


def altered(change):
    """A small workbook, with its sheet's XML changed."""
    source = zipfile.ZipFile(io.BytesIO(workbook(data=[["t", "x"], [1, 2], [2, 3]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            content = source.read(name)
            archive.writestr(name, change(content) if name == SHEET else content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b" " * (limits.FILE_BYTES + 1), "64 MiB"),
        (lambda: "t,x\n" + "\n" * (3 * limits.ROWS), "1,000,000 rows"),
        (lambda: "t,x" + ",y" * 5_000_000 + "\n1,2\n", "1,000 columns"),
        (lambda: "t,x" + ",y" * 900 + "\n" + "1,2\n" * 20_000, "10,000,000 cells"),
        (lambda: altered(lambda xml: xml + b" " * limits.UNPACKED_BYTES), "unpacks to 128 MiB"),
        (lambda: altered(lambda xml: xml + b" " * 2**25), "times its size"),
        (lambda: altered(lambda xml: b'<!DOCTYPE w [<!ENTITY a "aa">]>' + xml), "not a readable"),
        (lambda: altered(lambda xml: xml.replace(b'r="3"', b'r="999999999"')), "1,000,000 rows"),
        (lambda: altered(lambda xml: xml.replace(b'r="B3"', b'r="XFD3"')), "1,000 columns"),
        (lambda: altered(lambda xml: xml)[:900], "not a readable xlsx"),
    ],
)
def test_a_file_past_a_limit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        column_of(make())


@pytest.mark.parametrize("declared", [b"A1:A1", b"A1:XFD1048576"])
def test_a_sheets_declared_size_is_not_believed(declared):
    assert column_of(altered(lambda xml: xml.replace(b"A1:B3", declared))) == [2, 3]
