"""Binding to immobile sites that are in excess: which of D and the two rates a recording can tell.

The regimes are those of Sprague, Pego, Stavreva and McNally, Biophysical Journal 86 (2004).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from ppmpy.analysis.frap.result import Binding, Fit
from ppmpy.analysis.frap.search import Best, Estimate, Values, best_of

#: A parameter counts as determined if its interval spans less than this factor.
_DETERMINED = 2.5
_SIGNIFICANT = 0.01


def with_binding(model: Any, alone: Values) -> tuple[Any, Best]:
    """A model with rates of binding, and its best values, from the model and the values for diffusion ``alone``.

    Molecules that never let go are the limit of slow binding, so there is no immobile fraction beside it.
    """
    times = model.recovery.times[model.recovery.times > 0]
    rates = (1e-4 / times[-1], 1e4 / times[0])
    ranges = {name: ends for name, ends in model.ranges.items() if name != "mobile"}
    model = replace(model, ranges=ranges | {"on": rates, "off": rates})
    rest = {name: value for name, value in alone.items() if name != "mobile"}
    candidates = []
    for off in np.geomspace(0.3 / times[-1], 1 / times[0], 4):
        starts = [
            rest | {"D": min(alone["D"] * factor, ranges["D"][1]), "on": ratio * off, "off": off}
            for ratio in (0.1, 0.5, 2, 10)
            for factor in (1, 1 + ratio, 10 * (1 + ratio))
        ]
        candidates.append(best_of(model, starts, 1))
    return model, min(candidates, key=lambda best: best.misfit)


def judge(bound: Fit, alone: Fit) -> None:
    """Compare a fit with binding with that of diffusion ``alone``, and say in it what the data can determine."""
    pairs = zip(bound.models, bound.values, alone.models, alone.values, strict=True)
    gain = sum(
        ((plain.residuals(before) ** 2).sum() - (model.residuals(values) ** 2).sum()) / model.variance(values)
        for model, values, plain, before in pairs
    )
    # Beside the two rates, a movie's fit gains a starting field for the bound molecules.
    freedom = sum(model.freedom for model in bound.models)
    further = max(sum(model.freedom for model in alone.models) - freedom, 2)
    p_value = float(fdtrc(further, freedom, max(gain, 0) / further))
    on, off, better = bound.rates["on"], bound.rates["off"], p_value < _SIGNIFICANT
    if not better:  # Fast binding of any strength then fits too, however narrow the valley that was found.
        on, off = (Estimate(rate.value, 0.0, np.inf) for rate in (on, off))
        least = min(bound.diffusivity.lower, alone.diffusivity.lower)
        bound.diffusivity = Estimate(bound.diffusivity.value, least, np.inf)
    estimates = {"D": bound.diffusivity, "on": on, "off": off}
    determined = [name for name, found in estimates.items() if found.upper < _DETERMINED * found.lower]
    bound.binding = Binding(on, off, determined, better, p_value, alone.diffusivity)
    bound.warnings = [text for text in bound.warnings if not text.startswith("the data cannot determine D")]
    if not better:
        bound.warnings.append(
            f"binding fits no better than diffusion alone (p = {p_value:.2g}), so the data cannot determine D, the "
            "on rate or the off rate: either little binds, or binding is too fast to be seen. It tells only "
            f"D / (1 + on / off) = {alone.diffusivity.value:.3g} um^2/s"
        )
    elif len(determined) < 3:
        names = {"D": "D", "on": "the on rate", "off": "the off rate"}
        if "D" not in determined and "off" in determined:
            cause = (
                "diffusion is over too soon beside the binding; take faster frames, or bleach a wider region"
            )
        elif off.value * max(model.recovery.times[-1] for model in bound.models) < 1:
            cause = "few bound molecules let go within the recording; record for longer"
        else:
            effective = bound.diffusivity.value / (1 + on.value / off.value)
            cause = (
                f"binding is weak or fast beside diffusion, and D / (1 + on / off) = {effective:.3g} um^2/s is "
                "known best; bleach a smaller region, or pool more recordings"
            )
        missing = " or ".join(text for name, text in names.items() if name not in determined)
        bound.warnings.append(f"the data cannot determine {missing}: {cause}")
