"""The paper's claims, judged from a simulation or from repeats on a bench."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airmean.core.metrics import Curves, mean_interval
from airmean.experiment.results import Claim

_AC, _DPGD = ("ac", "ac-pcss"), ("dpgd", "dpgd-pcss")

_AGREED = 0.1  # The RMSE, as a share of the start, under which the nodes agree.
_IMPROVED = 0.9  # A CE that falls below this share of an earlier one is still improving.
_AC_LEVELS_AT = 0.2  # As a share of the rounds. In the paper it is round 2,000 of 10,000.
_HALFWAY = 0.5
_BIASED = 3.0  # A CE of so many times the RMSE is mostly bias.

_Schemes = Mapping[str, Curves]


class _Test(NamedTuple):
    """A claim on one set of curves. It holds if each of its margins is above 0."""

    statement: str
    margins: list[float]
    evidence: str


def judge(curves: _Schemes, bias_by_size: Mapping[int, float]) -> tuple[Claim, ...]:
    """Judge each claim on a simulation.

    Args:
        curves: Those of the paper's four schemes, by name.
        bias_by_size: AC's bias for networks of growing size.
    """
    tests = *_tests(curves), _bias_grows(bias_by_size)
    return tuple(
        Claim(each.statement, bool(min(each.margins) > 0), each.evidence) for each in tests
    )


def judge_repeats(pooled: _Schemes, repeats: Sequence[_Schemes]) -> tuple[Claim, ...]:
    """Judge each claim that one bench can test, which leaves out how the bias grows with nodes.

    A claim holds if the 95 % interval of each of its margins lies above 0, and fails if that of
    any lies below. Otherwise it is undecided.

    Args:
        pooled: The four schemes' mean curves, which give the evidence.
        repeats: Their curves in each repeat in which all four finished.
    """
    by_repeat = [_tests(curves) for curves in repeats]
    claims = []
    for index, (statement, margins, evidence) in enumerate(_tests(pooled)):
        found = np.reshape([tests[index].margins for tests in by_repeat], (-1, len(margins)))
        holds = None
        if len(found) > 1:
            _, low, high = np.transpose([mean_interval(each) for each in found.T])
            holds = True if (low > 0).all() else False if (high < 0).any() else None
        count = f"It held in {(found > 0).all(axis=1).sum()} of {len(found)} repeats."
        claims.append(Claim(statement, holds, f"{evidence} {count}"))
    return tuple(claims)


def _tests(curves: _Schemes) -> list[_Test]:
    return [
        _all_agree(curves),
        _ac_levels_off(curves),
        _pcss_biases_ac_more(curves),
        _dpgd_keeps_improving(curves),
        _dpgd_beats_ac(curves),
        _pcss_is_faster(curves),
    ]


def _all_agree(curves: _Schemes) -> _Test:
    left = [each.final_rmse / (each.rmse[0] or 1.0) for each in curves.values()]
    return _Test(
        "All four schemes agree on a value.",
        [_AGREED - share for share in left],
        f"The largest final RMSE is {max(left):.1%} of the start; agreement means under "
        f"{_AGREED:.0%}.",
    )


def _ac_levels_off(curves: _Schemes) -> _Test:
    both = [curves[name] for name in _AC]
    level = [each.final_ce - _IMPROVED * _ce_at(each, _AC_LEVELS_AT)[1] for each in both]
    biased = [each.final_ce - _BIASED * each.final_rmse for each in both]
    return _Test(
        "Both AC schemes stop improving, with a bias.",
        level + biased,
        _course(curves, _AC, _AC_LEVELS_AT)
        + f" Their RMSE ends at {_finals(curves, _AC, 'final_rmse')}.",
    )


def _pcss_biases_ac_more(curves: _Schemes) -> _Test:
    plain, pcss = (curves[name] for name in _AC)
    return _Test(
        "The bias is larger for ac-pcss than for ac.",
        [pcss.final_ce - plain.final_ce],
        f"CE ends at {pcss.final_ce:.3g} ± {pcss.ce_sem[-1]:.2g} against "
        f"{plain.final_ce:.3g} ± {plain.ce_sem[-1]:.2g}.",
    )


def _dpgd_keeps_improving(curves: _Schemes) -> _Test:
    return _Test(
        "Both D-PGD schemes keep improving.",
        [_IMPROVED * _ce_at(curves[name], _HALFWAY)[1] - curves[name].final_ce for name in _DPGD],
        _course(curves, _DPGD, _HALFWAY),
    )


def _dpgd_beats_ac(curves: _Schemes) -> _Test:
    best_ac = min(curves[name].final_ce for name in _AC)
    worst_dpgd = max(curves[name].final_ce for name in _DPGD)
    ratio = best_ac / worst_dpgd if worst_dpgd else 1.0
    return _Test(
        "D-PGD ends nearer the mean than AC.",
        [curves[ac].final_ce - curves[dpgd].final_ce for ac in _AC for dpgd in _DPGD],
        f"The better AC scheme ends at {ratio:.3g} times the CE of the worse D-PGD scheme.",
    )


def _pcss_is_faster(curves: _Schemes) -> _Test:
    needed = {name: _rounds_to_agree(each) for name, each in curves.items()}
    never = curves["ac"].rounds[-1] + 1.0
    faster = [min(needed[plain], never) - min(needed[pcss], never) for plain, pcss in (_AC, _DPGD)]
    return _Test(
        "PCSS is faster, and costs D-PGD no accuracy.",
        [*faster, curves["dpgd"].final_ce - curves["dpgd-pcss"].final_ce],
        "Rounds until RMSE is a tenth of the start: "
        + ", ".join(f"{name} {t:,.0f}".replace("inf", "never") for name, t in needed.items())
        + f". D-PGD ends at a CE of {_finals(curves, _DPGD, 'final_ce')}.",
    )


def _bias_grows(bias_by_size: Mapping[int, float]) -> _Test:
    return _Test(
        "AC's bias grows with the number of nodes.",
        np.diff(list(bias_by_size.values())).tolist(),
        "Over random layouts in the paper's square, the bias is "
        + ", ".join(f"{bias:.3g} for {size} nodes" for size, bias in bias_by_size.items())
        + ".",
    )


def _ce_at(curves: Curves, share: float) -> tuple[int, float]:
    """Give the round that lies this share of the way through, and its CE."""
    point = np.searchsorted(curves.rounds, share * curves.rounds[-1])
    return int(curves.rounds[point]), float(curves.ce[point])


def _course(curves: _Schemes, names: tuple[str, str], share: float) -> str:
    changes = (
        f"{_ce_at(curves[name], share)[1]:.3g} to {curves[name].final_ce:.3g} for {name}"
        for name in names
    )
    first = _ce_at(curves[names[0]], share)[0]
    return f"From round {first:,} to the end, CE goes from {', and from '.join(changes)}."


def _finals(curves: _Schemes, names: tuple[str, str], figure: str) -> str:
    return " and ".join(f"{getattr(curves[name], figure):.3g} ({name})" for name in names)


def _rounds_to_agree(curves: Curves) -> float:
    agreed = curves.rounds[curves.rmse < _AGREED * curves.rmse[0]]
    return float(agreed[0]) if agreed.size else np.inf
