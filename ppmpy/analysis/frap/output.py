"""A fit as fit.json, and as lines on the terminal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ppmpy
from ppmpy.analysis.frap.response import SEPARATE
from ppmpy.analysis.frap.result import Binding, Fit
from ppmpy.analysis.frap.search import Estimate

FORMAT_VERSION = 1
RESULT = "fit.json"


def summarise(overall: Fit, fits: Sequence[Fit], warnings: Sequence[str]) -> dict[str, Any]:
    """The content of fit.json. ``overall`` is the pooled fit, or the only one."""
    each = [_estimates(fit) | _recording(fit) for fit in fits]
    if len(fits) > 1:
        warnings = [*warnings, *(f"{one['name']}: {text}" for one in each for text in one["warnings"])]
    return {
        "format_version": FORMAT_VERSION,
        **_estimates(overall),
        "frames_before": min(one["frames_before"] for one in each),
        "frames_after": min(one["frames_after"] for one in each),
        "warnings": [*warnings, *overall.warnings],
        "assumed": _assumed(fits),
        "fits": each,
        "versions": {"ppmpy": ppmpy.__version__},
    }


def in_words(fit: Fit) -> str:
    """The estimates with their intervals, on one line."""
    parts = [("D", fit.diffusivity, ".4g", " um^2/s"), ("mobile fraction", fit.mobile_fraction, ".3f", "")]
    parts.append(("bleach depth", fit.bleach_depth, ".3f", ""))
    if fit.binding:
        parts[1:2] = [("on", fit.binding.on, ".3g", " /s"), ("off", fit.binding.off, ".3g", " /s")]
    return ", ".join(
        f"{name} = {found.value:{form}}{unit} ({found.lower:{form}} to {found.upper:{form}})"
        for name, found, form, unit in parts
        if found is not None
    )


def verdict(binding: Binding) -> str:
    """Whether binding is needed, and what the data can tell of it."""
    alone, known = binding.diffusion_alone.value, ", ".join(binding.determined) or "none"
    return (
        f"binding fits {'better' if binding.fits_better else 'no better'} than diffusion alone, which gives "
        f"D = {alone:.4g} um^2/s (p = {binding.p_value:.2g}); of D, on and off, the data determines {known}"
    )


def _assumed(fits: Sequence[Fit]) -> list[str]:
    """What holds for all recordings once, and the rest with their names."""
    shared = [text for text in fits[0].assumed if all(text in fit.assumed for fit in fits)]
    return shared + [
        f"{fit.models[0].recovery.name}: {text}" for fit in fits for text in fit.assumed if text not in shared
    ]


def _estimates(fit: Fit) -> dict[str, Any]:
    def entry(value: str, interval: str, estimate: Estimate | None) -> dict[str, Any]:
        if estimate is None:
            return {value: None, interval: None}
        found, *ends = (number if np.isfinite(number) else None for number in estimate)
        return {value: found, interval: ends}

    binding = fit.binding and {
        "binding": {
            **entry("on_per_s", "on_interval_per_s", fit.binding.on),
            **entry("off_per_s", "off_interval_per_s", fit.binding.off),
            "determined": fit.binding.determined,
            "fits_better": fit.binding.fits_better,
            "p_value": fit.binding.p_value,
            **entry("diffusion_alone_um2_s", "diffusion_alone_interval_um2_s", fit.binding.diffusion_alone),
        }
    }
    return {
        **entry("diffusivity_um2_s", "interval_um2_s", fit.diffusivity),
        **entry("mobile_fraction", "mobile_fraction_interval", fit.mobile_fraction),
        **entry("bleach_depth", "bleach_depth_interval", fit.bleach_depth),
        **(binding or {}),
    }


def _recording(fit: Fit) -> dict[str, Any]:
    model = fit.models[0]
    recovery, curve, delay = model.recovery, model.curve(fit.values[0]), fit.values[0].get("delay", 0.0)
    return {
        "name": recovery.name,
        "columns": recovery.columns,
        "reference_region": None if recovery.reference_loss is None else model.reference or SEPARATE,
        "frames_before": recovery.before,
        "frames_after": len(recovery.times) - recovery.before,
        "bleach_time_s": recovery.bleach_time - delay,
        "rms_residual": float(np.sqrt(np.mean((recovery.values - curve) ** 2))),
        "warnings": fit.warnings,
        "assumed": fit.assumed,
        "curve": {
            "time_s": (recovery.times + delay).tolist(),
            "data": recovery.values.tolist(),
            "fit": curve.tolist(),
        },
    }
