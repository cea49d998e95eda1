"""The rule for every stored format: it carries a version, and a newer one is refused."""

from pathlib import Path

from airmean.errors import InputError

VERSION_KEY = "format_version"


def check_version(path: Path, found: object, newest: int) -> None:
    """Refuse a file whose format this release does not know."""
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: {VERSION_KEY} is {found!r}; it should be {newest}")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, which is newer than this airmean reads "
            f"({newest}); upgrade airmean"
        )
