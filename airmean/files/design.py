"""A design as JSON, and the folder that keeps it."""

import json
from pathlib import Path
from typing import Any

from airmean.files.folder import claim_folder, write_text
from airmean.files.plan_file import PLAN_FILE, plan_content, save_plan
from airmean.model.design import Design

_ARRAYS = ("alpha", "gamma", "zeta", "eta", "tables", "halves")


def design_summary(design: Design) -> dict[str, Any]:
    """Give a design as plain data, which is also a valid plan file."""
    plan, prediction = design.plan, design.prediction
    content = plan_content(plan)
    arrays = {key: content.pop(key) for key in _ARRAYS if key in content}
    return {
        **content,
        "rounds": plan.rounds,
        "spectral_gap": design.spectral_gap,
        "gap_bound": design.gap_bound,
        "initial_ce": prediction and prediction.initial_ce,
        "predicted_ce": prediction and prediction.ce,
        "prediction_method": prediction and prediction.method,
        "target_ce": design.target_ce,
        "limits": prediction and prediction.limits,
        "limited_by": prediction and prediction.limited_by,
        "warning": prediction and prediction.warning,
        "warnings": list(design.warnings),
        **arrays,
    }


def save_design(design: Design, out: Path | str) -> None:
    """Write ``plan.json``, and the figures about it as ``summary.json``."""
    folder = claim_folder(out, "design")
    save_plan(design.plan, folder / PLAN_FILE)
    figures = {key: item for key, item in design_summary(design).items() if key not in _ARRAYS}
    write_text(folder / "summary.json", json.dumps(figures, indent=2) + "\n")
