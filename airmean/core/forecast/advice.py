"""What to tell a user whose plan will not work."""

from airmean.core.types import Floats, Ints

CAUSES = {
    "mixing": "unfinished mixing",
    "interference": "interference and fading",
    "noise": "receiver noise",
    "imbalance": "unbalanced weights",
}

_REMEDIES = {
    "mixing": "give more --rounds, or strengthen the weakest links",
    "interference": "give more --rounds",
    "noise": "raise --alpha-max, strengthen the weakest links, or give more --rounds",
    "imbalance": "sound the links again, at more power",
}

_REMEDIES_UNTUNED = {
    "mixing": "use --scheme tuned, whose gamma has no cap, or give more --rounds",
    "interference": "use --scheme tuned, or take smaller steps",
    "noise": "use --scheme tuned, or raise --alpha-max",
    "imbalance": "use --scheme tuned or dpgd-pcss, which balance them",
}


def diverges(rounds: Ints, curve: Floats) -> bool:
    """Tell whether the error ends above its start, or far above its best and still rising."""
    earlier = curve[rounds <= rounds[-1] // 4][-1]
    rising = curve[-1] > 1.1 * earlier and curve[-1] > 1.5 * curve.min()
    return bool(rising or curve[-1] > 1.05 * curve[0])


def advice(name: str, cause: str) -> str:
    """Name what limits a plan, and the remedy."""
    remedies = _REMEDIES if name == "tuned" else _REMEDIES_UNTUNED
    return f"the main cause is {CAUSES[cause]}: {remedies[cause]}"


def warning(name: str, rounds: Ints, curve: Floats, cause: str) -> str | None:
    """Warn of a plan that diverges or ends over half its starting error."""
    if curve[0] == 0:  # The nodes agree already, and no error is a share of that.
        return None
    ending = f"end at {curve[-1] / curve[0]:.0%} of its starting error"
    if diverges(rounds, curve):
        return f"{name} is predicted to diverge, and to {ending}; {advice(name, cause)}"
    if curve[-1] > curve[0] / 2:
        return f"{name} is predicted to {ending}; {advice(name, cause)}"
    return None
