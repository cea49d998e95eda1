"""A first experiment file."""

from pathlib import Path

from airmean.errors import InputError
from airmean.files.starter import starter_text


def init(path: Path | str = "experiment.toml") -> Path:
    """Write an experiment file that runs as it is and explains every key.

    Args:
        path: The file, or a folder to put ``experiment.toml`` in. Nothing is overwritten.

    Returns:
        The file's path.

    Example:
        >>> airmean.load_experiment(airmean.init("lab.toml")) == airmean.Experiment()
        True
    """
    path = Path(path)
    if path.is_dir() or not path.suffix:
        path /= "experiment.toml"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(starter_text())
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already; give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another path") from None
    return path
