"""TOML as editors save it, with the line of each key and a remedy for the usual slips."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airmean.errors import InputError
from airmean.files.reading.source import read_text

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
