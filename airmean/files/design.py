"""What ``design`` found, and the folder that keeps it."""

import json
from pathlib import Path
from typing import Any

from airmean.files.folder import claim_folder, write_text
from airmean.files.plan_file import FORMAT_VERSION, PLAN_FILE, save_plan
from airmean.files.versions import VERSION_KEY
from airmean.model.design import Design

_ARRAYS = ("alpha", "gamma", "zeta", "eta")


def design_summary(design: Design) -> dict[str, Any]:
    """Give a design as plain data, which is also a valid plan file."""
    plan, prediction = design.plan, design.prediction
    return {
        VERSION_KEY: FORMAT_VERSION,
        "name": plan.name,
        "method": plan.method,
        "nodes": list(plan.nodes),
        "rounds": plan.rounds,
        "spectral_gap": design.spectral_gap,
        "gap_bound": design.gap_bound,
        "initial_ce": prediction.initial_ce,
        "predicted_ce": prediction.ce,
        "prediction_method": prediction.method,
        "target_ce": design.target_ce,
        "limits": prediction.limits,
        "limited_by": prediction.limited_by,
        "warning": prediction.warning,
        **{key: getattr(plan, key).tolist() for key in _ARRAYS},
    }


def save_design(design: Design, out: Path | str) -> None:
    """Write ``plan.json``, and the figures about it as ``summary.json``."""
    folder = claim_folder(out, "design")
    save_plan(design.plan, folder / PLAN_FILE)
    figures = {key: item for key, item in design_summary(design).items() if key not in _ARRAYS}
    write_text(folder / "summary.json", json.dumps(figures, indent=2) + "\n")
