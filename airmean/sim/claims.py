"""The paper's claims, judged from a simulation."""

from collections.abc import Mapping

import numpy as np

from airmean.core.metrics import Curves
from airmean.experiment.results import Claim

_AC, _DPGD = ("ac", "ac-pcss"), ("dpgd", "dpgd-pcss")


def judge(curves: Mapping[str, Curves], bias_by_size: Mapping[int, float]) -> tuple[Claim, ...]:
    """Judge each claim.

    Args:
        curves: Those of the paper's four schemes, by name.
        bias_by_size: AC's bias for networks of growing size.
    """
    return (
        _all_agree(curves),
        _ac_levels_off(curves),
        _pcss_biases_ac_more(curves),
        _dpgd_keeps_improving(curves),
        _dpgd_beats_ac(curves),
        _pcss_is_faster(curves),
        _bias_grows(bias_by_size),
    )


def _all_agree(curves: Mapping[str, Curves]) -> Claim:
    worst = max(each.final_rmse / (each.rmse[0] or 1.0) for each in curves.values())
    return Claim(
        "All four schemes agree on a value.",
        bool(worst < 0.1),
        f"The largest final RMSE is {worst:.1%} of the start; agreement means under 10%.",
    )


def _ac_levels_off(curves: Mapping[str, Curves]) -> Claim:
    level = all(curves[name].final_ce > 0.9 * _ce_at(curves[name], 0.2)[1] for name in _AC)
    biased = all(curves[name].final_ce > 3 * curves[name].final_rmse for name in _AC)
    return Claim(
        "Both AC schemes stop improving, with a bias.",
        level and biased,
        _course(curves, _AC, 0.2) + f" Their RMSE ends at {_finals(curves, _AC, 'final_rmse')}.",
    )


def _pcss_biases_ac_more(curves: Mapping[str, Curves]) -> Claim:
    plain, pcss = (curves[name] for name in _AC)
    return Claim(
        "The bias is larger for ac-pcss than for ac.",
        pcss.final_ce > plain.final_ce,
        f"CE ends at {pcss.final_ce:.3g} ± {pcss.ce_sem[-1]:.2g} against "
        f"{plain.final_ce:.3g} ± {plain.ce_sem[-1]:.2g}.",
    )


def _dpgd_keeps_improving(curves: Mapping[str, Curves]) -> Claim:
    return Claim(
        "Both D-PGD schemes keep improving.",
        all(curves[name].final_ce < 0.9 * _ce_at(curves[name], 0.5)[1] for name in _DPGD),
        _course(curves, _DPGD, 0.5),
    )


def _dpgd_beats_ac(curves: Mapping[str, Curves]) -> Claim:
    best_ac = min(curves[name].final_ce for name in _AC)
    worst_dpgd = max(curves[name].final_ce for name in _DPGD)
    ratio = best_ac / worst_dpgd if worst_dpgd else 1.0
    return Claim(
        "D-PGD ends nearer the mean than AC.",
        ratio > 1,
        f"The better AC scheme ends at {ratio:.3g} times the CE of the worse D-PGD scheme.",
    )


def _pcss_is_faster(curves: Mapping[str, Curves]) -> Claim:
    needed = {name: _rounds_to_agree(each) for name, each in curves.items()}
    faster = all(needed[pcss] < needed[plain] for plain, pcss in (_AC, _DPGD))
    return Claim(
        "PCSS is faster, and costs D-PGD no accuracy.",
        faster and curves["dpgd-pcss"].final_ce < curves["dpgd"].final_ce,
        "Rounds until RMSE is a tenth of the start: "
        + ", ".join(f"{name} {t:,.0f}".replace("inf", "never") for name, t in needed.items())
        + f". D-PGD ends at a CE of {_finals(curves, _DPGD, 'final_ce')}.",
    )


def _bias_grows(bias_by_size: Mapping[int, float]) -> Claim:
    return Claim(
        "AC's bias grows with the number of nodes.",
        bool((np.diff(list(bias_by_size.values())) > 0).all()),
        "Over random layouts in the paper's square, the bias is "
        + ", ".join(f"{bias:.3g} for {size} nodes" for size, bias in bias_by_size.items())
        + ".",
    )


def _ce_at(curves: Curves, share: float) -> tuple[int, float]:
    """Give the round that lies this share of the way through, and its CE."""
    point = np.searchsorted(curves.rounds, share * curves.rounds[-1])
    return int(curves.rounds[point]), float(curves.ce[point])


def _course(curves: Mapping[str, Curves], names: tuple[str, str], share: float) -> str:
    changes = (
        f"{_ce_at(curves[name], share)[1]:.3g} to {curves[name].final_ce:.3g} for {name}"
        for name in names
    )
    first = _ce_at(curves[names[0]], share)[0]
    return f"From round {first:,} to the end, CE goes from {', and from '.join(changes)}."


def _finals(curves: Mapping[str, Curves], names: tuple[str, str], figure: str) -> str:
    return " and ".join(f"{getattr(curves[name], figure):.3g} ({name})" for name in names)


def _rounds_to_agree(curves: Curves) -> float:
    agreed = curves.rounds[curves.rmse < curves.rmse[0] / 10]
    return float(agreed[0]) if agreed.size else np.inf
