"""Text files, and the numbers in them, however a spreadsheet or an editor saved them."""

import codecs
import math
import re
from pathlib import Path

from streamrir.files.audio import check_is_file
from streamrir.report.errors import InputError

LARGEST_FILE_BYTES = 50_000_000
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx, .ods and .numbers; .xls
# Thousands, where the mark cannot be a decimal one: 1 200, 1,200.5 or 1.200,5.
_GROUPED = re.compile(r"[-−+]?\d{1,3}(?P<mark>[\s'’]|[.,](?=.*[.,]))\d{3}(?:(?P=mark)\d{3})*(?:(?!(?P=mark))[.,]\d*)?")


def read_text(path: Path) -> str:
    check_is_file(path)
    if path.stat().st_size > LARGEST_FILE_BYTES:
        raise InputError(f"{path} is over {LARGEST_FILE_BYTES // 10**6} MB; thin it to a hundred rows a second.")
    data = path.read_bytes()
    if data.startswith(WORKBOOK_MARKS):
        raise InputError(f"{path} is a spreadsheet's workbook or an archive; save the table as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # A wrong guess can only garble a file name, and that is then reported as missing.
        return data.decode("cp1252", errors="replace")


def as_number(text: str) -> float:
    """NaN unless it is a finite one."""
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
