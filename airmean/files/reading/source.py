"""A file's bytes, unpacked and bounded, and its text or TOML as editors save them."""

import codecs
import gzip
import io
import re
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airmean.errors import InputError

MAX_TABLE_BYTES = 128 * 2**20
"""Enough for every link of the largest network, a row each at full precision."""

ASSUMED_CODE_PAGE = "cp1252"
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949")
_KEEP_BYTES = "surrogateescape"

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, *, limit: int = MAX_TABLE_BYTES) -> bytes:
    """Read a file, gzipped or not, and stop as soon as it proves larger than ``limit``."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = file.read(limit + 1) if size <= limit else b""
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    if data.startswith(b"\x1f\x8b") and len(data) <= limit:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: damaged gzip data ({error}); copy it again") from None
    if max(size, len(data)) > limit:
        raise too_large(path, limit)
    return data


def too_large(path: Path, limit: int = MAX_TABLE_BYTES) -> InputError:
    """Word the refusal of a file that is past its size limit."""
    return InputError(
        f"{path} is too large: over the limit of {limit // 2**20} MB, unpacked; "
        "check that it is the right file, or keep only the part you need"
    )


def decode(path: Path, data: bytes, code_page: str | None = None) -> tuple[str, bool]:
    """Decode text, with every kind of line end made a newline.

    Returns:
        The text, and whether ``ASSUMED_CODE_PAGE`` stood in for an encoding that is not known.
    """
    encoding = _unicode_encoding(data) or code_page
    try:
        text = data.decode(encoding) if encoding else data.decode(ASSUMED_CODE_PAGE, _KEEP_BYTES)
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown; give a name such as cp1252") from None
    except ValueError:
        raise InputError(
            f"{path} is not valid {encoding} text; save it as UTF-8, or name its code page "
            "with --encoding"
        ) from None
    # Files that were joined keep a mark each, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a zero byte, so this is not text; save it as text")
    return re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text), not encoding


def read_text(path: Path, *, limit: int) -> str:
    """Read a file that has no ``--encoding``: Unicode, or a code page that is plainly Western."""
    text, code_page_assumed = decode(path, read_bytes(path, limit=limit))
    if code_page_assumed:
        for number, line in enumerate(text.split("\n"), 1):
            if not looks_western(line.partition("#")[0]):
                raise InputError(
                    f"{path}, line {number}: the file is not Unicode, and the text here depends "
                    "on its code page; save it as UTF-8"
                )
    return text


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte beside each digit and separator.
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def looks_western(word: str) -> bool:
    """Tell whether a word makes sense as ``ASSUMED_CODE_PAGE`` read it.

    Other code pages come out as symbols, or as accented letters with no plain ones between.
    """
    for run in re.findall(r"[^\0-\x7f]+", word):
        letters = all(char.isalpha() or char in "°§·\xa0\u2013\u2014\u2018\u2019“”" for char in run)
        if not letters or len(run) > 2 or (len(run) == 2 and not re.search("[a-zA-Z]{2}", word)):
            return False
    return True


def other_readings(word: str) -> str:
    """Show a word as other code pages read it, so that its owner can pick the right one."""
    data = word.encode(ASSUMED_CODE_PAGE, _KEEP_BYTES)
    readings = {page: data.decode(page, "replace") for page in _OTHER_CODE_PAGES}
    return ", ".join(f"{page} ({text})" for page, text in readings.items() if "\ufffd" not in text)


MAX_TOML_BYTES = 2**20

# Text pasted from a web page has no-break spaces. Those inside quotes are meant.
_HARD_SPACES = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f\u3000]""")
_SLIPS = (
    (r"[\u2018-\u201e]", "use straight quotes"),
    (r"=.*[\u2212\u2013]", "write a minus sign as -"),
    (r"\\", "write a path with / between its folders"),
    (r"=\s*[-+]?\d+,\d", "write a number with a decimal point and no commas"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[-+.]?\d", "write a number plainly, as in 0.5 or 915e6, with no unit"),
    (r"=\s*[^\s\"'\[{]", "put text in quotes"),
    (r"^[^=]*$", "write key = value, or start a comment with #"),
)


@dataclass(frozen=True)
class Document:
    """A parsed TOML file that remembers its lines."""

    path: Path
    lines: list[str]
    content: dict[str, Any]

    def place(self, key: str) -> str:
        """Start a message about a dotted key with its file, and its line if that can be found."""
        table = ""
        for number, line in enumerate(self.lines, 1):
            heading = re.match(r"\s*\[([\w. -]+)\]", line)
            name = re.sub(r"""["'\s]""", "", heading[1] if heading else line.partition("=")[0])
            if (name if heading else table + name) == key:
                return f"{self.path}, line {number}: "
            if heading:
                table = f"{name}."
        return f"{self.path}: "


def read_toml(path: Path) -> Document:
    """Parse a file, in any encoding and with any line ends."""
    text = _HARD_SPACES.sub(lambda found: found[1] or " ", read_text(path, limit=MAX_TOML_BYTES))
    lines = text.split("\n")
    try:
        return Document(path, lines, tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        cause, _, position = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", position)
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            remedy = "it is given twice, so remove one"
        else:
            remedy = next((fix for slip, fix in _SLIPS if re.search(slip, line)), cause.lower())
        raise InputError(
            f"{path}, line {number}: {line[:80]!r} is not valid in a TOML experiment file; {remedy}"
        ) from None
