"""Plans and designs as JSON files. A plan is easy to write by hand."""

import difflib
import json
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from airmean.core.choices import MAX_NODES, MAX_ROUNDS, Weights
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.errors import InputError, name_list
from airmean.experiment.results import Design
from airmean.files.folder import VERSION_KEY, check_version, claim_folder, write_text
from airmean.files.reading.source import read_text

FORMAT_VERSION = 2
PLAN_FILE = "plan.json"
MAX_PLAN_BYTES = 512 * 2**20

_ARRAYS = ("alpha", "gamma", "zeta", "eta", "tables", "halves")


class _PlanFile(msgspec.Struct, kw_only=True):
    """One number stands for all nodes or all rounds."""

    name: str | None = None
    method: str = "given"
    nodes: list[str | int]
    rounds: int | None = None
    alpha: float | list[float]
    gamma: float | list[float]
    zeta: float | list[float]
    eta: float | list[float]
    weights: Weights = "sounded"
    tables: dict[str, Any] = msgspec.field(default_factory=dict)
    halves: list[list[bool]] | None = None


def plan_content(plan: Plan) -> dict[str, Any]:
    """Give a plan as plain data."""
    content = {
        VERSION_KEY: FORMAT_VERSION,
        "name": plan.name,
        "method": plan.method,
        "nodes": list(plan.nodes),
        "weights": plan.weights,
        **{key: getattr(plan, key).tolist() for key in ("alpha", "gamma", "zeta", "eta")},
    }
    if plan.tables:
        content["tables"] = {name: table.tolist() for name, table in plan.tables.items()}
    if plan.halves is not None:
        content["halves"] = plan.halves.tolist()
    return content


def save_plan(plan: Plan, path: Path | str) -> None:
    """Write a plan as JSON, at full precision and one key a line, for ``--plan``.

    Args:
        plan: Any plan.
        path: The file. One that exists is replaced.

    Example:
        >>> plan = airmean.make_plan(airmean.random_network(3), airmean.Channel(), rounds=20)
        >>> airmean.save_plan(plan, "ac.json")
        >>> np.array_equal(airmean.load_plan("ac.json").zeta, plan.zeta)
        True
    """
    content = plan_content(plan)
    lines = (f'  "{key}": {msgspec.json.encode(value).decode()}' for key, value in content.items())
    write_text(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def load_plan(path: Path | str) -> Plan:
    """Read a plan. In its file, one number may stand for all nodes or all rounds.

    Args:
        path: A plan file, the folder that holds one, or what ``design --json`` printed.

    Returns:
        The plan. If the file gives it no name, it takes the file's.

    Example:
        >>> import json, pathlib
        >>> flat = dict(nodes=["a", "b"], rounds=3, alpha=1, gamma=1e6, zeta=0.1, eta=0)
        >>> _ = pathlib.Path("flat.json").write_text(json.dumps(flat))
        >>> airmean.load_plan("flat.json").zeta
        array([0.1, 0.1, 0.1])
    """
    path = Path(path)
    if path.is_dir():
        path /= PLAN_FILE
    stored = _parse(path)
    steps = (len(each) for each in (stored.zeta, stored.eta) if isinstance(each, list))
    rounds = next(steps, None) if stored.rounds is None else stored.rounds
    if rounds is None or not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(
            f'{path}: give zeta one number a round, or add "rounds", from 1 to {MAX_ROUNDS:,}'
        )
    nodes = tuple(unicodedata.normalize("NFC", str(name)) for name in stored.nodes)
    if doubled := [name for name, count in Counter(nodes).items() if count > 1]:
        raise InputError(f"{path}: nodes lists {name_list(doubled)} twice; give each once")
    if isinstance(stored.zeta, list) and len(stored.zeta) != rounds:
        raise InputError(f"{path}: rounds is {rounds}, but zeta has {len(stored.zeta)} numbers")
    if len(nodes) > MAX_NODES:
        raise InputError(f"{path} names {len(nodes):,} nodes; the limit is {MAX_NODES:,}")
    try:
        return Plan(
            (stored.name or "").strip() or path.stem,
            nodes,
            alpha=_spread(stored.alpha, len(nodes)),
            gamma=_spread(stored.gamma, len(nodes)),
            zeta=_spread(stored.zeta, rounds),
            eta=_spread(stored.eta, rounds),
            method=stored.method,
            weights=stored.weights,
            tables=stored.tables,
            halves=None if stored.halves is None else np.array(stored.halves),
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(path: Path) -> _PlanFile:
    text = read_text(path, limit=MAX_PLAN_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON ({error}); `airmean design --out DIR` writes an example"
        ) from None
    if isinstance(content, dict):
        check_version(path, content.get(VERSION_KEY, FORMAT_VERSION), FORMAT_VERSION)
        # Other keys pass, since `design --json` prints more than the plan. Near misses do not.
        absent = [key for key in _PlanFile.__struct_fields__ if key not in content]
        for key in content.keys() - set(_PlanFile.__struct_fields__):
            if meant := difflib.get_close_matches(key.casefold(), absent, n=1, cutoff=0.8):
                raise InputError(f"{path}: unknown key {key!r}; did you mean {meant[0]!r}?")
    try:
        return msgspec.convert(content, _PlanFile, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: {error}. A plan has nodes, alpha and gamma (a number a node), "
            "and zeta and eta (a number a round)"
        ) from None


def _spread(numbers: float | list[float], length: int) -> Floats:
    return np.array(numbers) if isinstance(numbers, list) else np.full(length, numbers)


def design_summary(design: Design) -> dict[str, Any]:
    """Give a design as plain data, which is also a valid plan file."""
    plan, prediction = design.plan, design.prediction
    content = plan_content(plan)
    arrays = {key: content.pop(key) for key in _ARRAYS if key in content}
    return {
        **content,
        "rounds": plan.rounds,
        "spectral_gap": design.spectral_gap if prediction or design.spectral_gap > 0 else None,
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
