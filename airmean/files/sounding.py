"""What a sounding found, and the files that let a dry run use it."""

from pathlib import Path

import msgspec
import numpy as np

from airmean.core.units import to_db
from airmean.files.experiment_file import change, save_experiment
from airmean.files.folder import write_text
from airmean.files.inputs import write_gains
from airmean.files.versions import VERSION_KEY
from airmean.model.experiment import READER_KEYS, Experiment
from airmean.model.sounding import Sounding

FORMAT_VERSION = 2


def save_sounding(
    sounding: Sounding, experiment: Experiment, folder: Path, *, name: str = "experiment.toml"
) -> None:
    """Write sounding.json, gains.csv, and an experiment file that simulates this bench."""
    content = {VERSION_KEY: FORMAT_VERSION} | msgspec.to_builtins(sounding)
    write_text(folder / "sounding.json", msgspec.json.encode(content).decode() + "\n")
    write_gains(sounding.network, folder / "gains.csv", sounding.uncertainty_db)
    noise_dbm = to_db(sounding.noise_mw)
    typical_dbm = round(float(np.median(noise_dbm)), 2)
    offsets_db = (noise_dbm - typical_dbm).round(3).tolist()
    # The user's own values file may still need the keys that settle how it is read.
    reading = {} if experiment.values else dict.fromkeys(READER_KEYS)
    dry_run = change(
        experiment,
        **reading | {"gain_unit": "db", "one_way": "keep"},
        gains=folder / "gains.csv",
        trace_start_s=None,
        channel="bench",
        bench=sounding.bench,
        alpha_max=sounding.power_mw,
        noise_dbm=typical_dbm,
        noise_offset_db=dict(zip(sounding.nodes, offsets_db, strict=True)),
        loopback=None,
        radio=None,
        listen=None,
    )
    save_experiment(dry_run, folder / name)
