"""What to tell a user whose plan will not work."""

import numpy as np

from airmean.core.channel import Channel
from airmean.core.plan import Plan
from airmean.core.types import Floats, Ints
from airmean.core.values import ValueRange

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

_SHARED_OVERLAP = 0.1  # Spread tones overlap far less.
_WIDEST_RANGE = 10  # Times the span of the values.


def diverges(rounds: Ints, curve: Floats) -> bool:
    """Tell whether the error ends above its start, or far above its best and still rising."""
    earlier = curve[rounds <= rounds[-1] // 4][-1]
    rising = curve[-1] > 1.1 * earlier and curve[-1] > 1.5 * curve.min()
    return bool(rising or curve[-1] > 1.05 * curve[0])


def advice(plan: Plan, channel: Channel, cause: str) -> str:
    """Name what limits a plan, and the remedy."""
    remedy = (_REMEDIES if plan.name == "tuned" else _REMEDIES_UNTUNED)[cause]
    if channel.kind == "bench" and plan.name == "tuned":
        bench = channel.bench
        if cause == "interference" and bench.overlap > _SHARED_OVERLAP:
            remedy = "use --tones spread or --rule zoom, or give more --rounds"
        elif cause == "noise" and bench.burst_share:
            remedy = "move to a carrier without Wi-Fi, or give more --rounds"
        elif cause in ("interference", "imbalance") and plan.weights == "sounded":
            remedy = "use --weights live, with spread tones"
    return f"the main cause is {CAUSES[cause]}: {remedy}"


def failure(plan: Plan, channel: Channel, rounds: Ints, curve: Floats, cause: str) -> str | None:
    """Warn of a plan that diverges or ends over half its starting error."""
    if curve[0] == 0:  # The nodes agree already, and no error is a share of that.
        return None
    ending = f"end at {curve[-1] / curve[0]:.0%} of its starting error"
    if diverges(rounds, curve):
        ending = f"diverge, and to {ending}"
    elif curve[-1] <= curve[0] / 2:
        return None
    return f"{plan.name} is predicted to {ending}; {advice(plan, channel, cause)}"


def wide_range(value_range: ValueRange, start: Floats) -> str | None:
    """Warn of a range that is far wider than the (nodes,) or (nodes, size) states that it holds."""
    spans = np.ptp(start, axis=0) * (value_range.half_widths / value_range.half_width)
    filled = float(np.sqrt(np.mean(spans**2))) / 2
    if not 0 < filled < 1 / _WIDEST_RANGE:
        return None
    low, high = value_range.low, value_range.high
    bounds = f" {low:.10g} to {high:.10g}" if np.ndim(low) == 0 else ""
    return (
        f"the range{bounds} is {1 / filled:,.0f} times as wide as the values lie apart, and the "
        "error from noise grows with its width; give the narrowest --range LOW HIGH that is sure "
        "to hold them"
    )
