"""The rule for every stored format: it carries a version, and a newer one is refused."""

import re
from pathlib import Path

from airmean.errors import InputError

VERSION_KEY = "format_version"


def check_version(path: Path, found: object, newest: int) -> None:
    """Refuse a file whose format this release does not know."""
    number = str(found).removesuffix(".0")
    if not re.fullmatch("[1-9][0-9]{0,8}", number):
        raise InputError(f"{path}: {VERSION_KEY} is {found!r:.40}; it should be {newest}")
    if int(number) > newest:
        raise InputError(
            f"{path} has format version {found}, which is newer than this airmean reads "
            f"({newest}); upgrade airmean"
        )
