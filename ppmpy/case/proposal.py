"""The text of a FRAP case around a user's geometry file."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ppmpy.geometry.files import is_surface_file
from ppmpy.geometry.sources.image_survey import ImageSurvey, survey_image
from ppmpy.geometry.sources.surface_survey import survey_surface
from ppmpy.runtime.errors import InputError

_MOST_PARTICLES = 2e6  # so that the first run takes seconds
_MOST_LISTED = 200
_DIFFUSIVITY = 10.0  # µm²/s
_WIDEST_IN_UM = 200.0  # a surface that spans more units than this is more likely in nm

_CASE = """\
# Fluorescence recovery after photobleaching (FRAP). The diffusivity, the spot and the end are only a start.
#
#   ppmpy check case.toml              # draws the geometry and the spot, and says what the run will cost
#   mpirun -n 2 ppmpy run case.toml    # results go to the folder "results" beside this file
#
# Quantities are text with a unit, or bare numbers in µm, s and µM. Vectors are [x, y, z].

[compartments.organelle]
{compartment}

[species.gfp]
diffusivity = "{diffusivity:g} um^2/s"
initial = 1.0

{bleach}

[time]
end = "{end:.1g} s"

[solver]
{spacing}
"""
_BLEACH = """\
[regions.spot]
box = {{ lower = {}, upper = {} }}

[bleach]
region = "spot"\
"""


@dataclass
class _Findings:
    """The ``lines`` of the compartment's table, and ``notes`` for the user. Lengths are in µm, where known."""

    lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    bounds: np.ndarray | None = None
    spacing: float | None = None


def propose_case(source: Path, folder: Path) -> tuple[str, list[str]]:
    """The case for ``folder``, and what the user must know of it. It does not communicate."""
    found = _of_surface(source) if is_surface_file(source) else _of_image(source)
    path = os.path.relpath(source.parent.resolve() / source.name, folder.resolve())
    lower, upper = np.array([np.zeros(3), np.ones(3)] if found.bounds is None else found.bounds)
    axis = np.argmax(upper - lower)
    width = (upper - lower)[axis] / 2
    lower, upper = lower - 0.02 * width, upper + 0.02 * width
    upper[axis] = lower[axis] + width
    digits = 2 - math.floor(math.log10(0.02 * width))
    bleach = _BLEACH.format(lower.round(digits).tolist(), upper.round(digits).tolist())
    text = _CASE.format(
        compartment="\n".join([f"file = {_quoted(path)}", *found.lines]),
        diffusivity=_DIFFUSIVITY,
        bleach=bleach
        if found.bounds is not None
        else "\n".join(f"# {line}".strip() for line in bleach.split("\n")),
        end=width**2 / _DIFFUSIVITY,
        spacing='# spacing = "10 nm"    # by default, one voxel'
        if found.spacing is None
        else f'spacing = "{1e3 * found.spacing:.6g} nm"    # halve it to see whether the curve still moves',
    )
    return text, found.notes


def _of_surface(path: Path) -> _Findings:
    survey, found = survey_surface(path), _Findings()
    span = " x ".join(f"{side:.4g}" for side in np.ptp(survey.bounds, axis=0))
    unit = survey.unit
    if unit is None:
        name, unit = ("nm", 1e-3) if np.ptp(survey.bounds, axis=0).max() > _WIDEST_IN_UM else ("um", 1.0)
        found.lines.append(
            f'# unit = "{name}"    # The file spans {span}. The spot and the spacing are for this unit.'
        )
        found.notes.append(
            f'{path.name} does not state its unit, and spans {span}; if that is in {name}, remove the "#" before '
            "unit, and otherwise also change the spot and the spacing"
        )
    if survey.open_edges:
        found.lines.append('holes = "fill"')
        found.notes.append(
            f"the surface has {survey.open_edges:,} open edges; each run says what area closes them"
        )
    _list_labels(found, [(one.number, _quoted(one.name) if one.name else "") for one in survey.labels])
    # A tube's radius is twice its volume over its area.
    spacing = max(2 * survey.volume / survey.area / 3, (survey.volume / _MOST_PARTICLES) ** (1 / 3))
    found.bounds, found.spacing = survey.bounds * unit, float(f"{spacing * unit:.2g}")
    return found


def _of_image(path: Path) -> _Findings:
    found = _Findings()
    survey = _survey_of_one_channel(path, found)
    found.notes += survey.notes
    inside = sum(one.voxels for one in survey.labels) or math.prod(survey.shape) / 2
    if survey.voxel is None:
        found.lines.append('# voxel = ["16 nm", "16 nm", "15 nm"]    # put in the size of yours')
        found.notes.append(f"{path.name}: {survey.voxel_source}; give voxel, and then place the spot")
    else:
        size = " x ".join(f"{1e3 * side:.4g}" for side in survey.voxel)
        found.lines.append(f"# {' x '.join(map(str, survey.shape))} voxels of {size} nm, as the file states")
        found.bounds = np.array([np.zeros(3), np.multiply(survey.shape, survey.voxel)])
        if inside > _MOST_PARTICLES:
            found.spacing = min(survey.voxel) * math.ceil((inside / _MOST_PARTICLES) ** (1 / 3))
    if survey.value_range is not None:
        low, high = survey.value_range
        found.lines.append(
            f"threshold = {(low + high) / 2:.6g}    # the values run from {low:.6g} to {high:.6g}"
        )
        found.notes.append(
            f"{path.name} is grey, and the threshold is only the middle of its values; check it"
        )
    details = [
        f"{_quoted(one.name) if one.name and one.name != one.value else ''} {one.voxels:,} voxels".strip()
        for one in survey.labels
    ]
    _list_labels(found, list(zip([one.value for one in survey.labels], details, strict=True)))
    return found


def _survey_of_one_channel(path: Path, found: _Findings) -> ImageSurvey:
    try:
        return survey_image(path)
    except InputError as error:
        try:
            survey = survey_image(path, channel=1)
        except InputError:
            raise error from None
        found.lines.append("channel = 1")
        found.notes.append(f"{path.name} has several channels, and the case takes the first; check that")
        return survey


def _list_labels(found: _Findings, labels: Sequence[tuple[int | str, str]]) -> None:
    if not labels:
        return
    found.lines += [
        "# The file's labels:",
        *(f"#   {_quoted(value)}  {text}".rstrip() for value, text in labels[:_MOST_LISTED]),
    ]
    if len(labels) > _MOST_LISTED:
        found.lines.append(f"#   and {len(labels) - _MOST_LISTED:,} more")
    if len(labels) > 1:
        found.lines.append(f"# labels = [{_quoted(labels[0][0])}]    # without this, all form one space")
        found.notes.append(
            f"the case lists the file's {len(labels):,} labels; until you choose, all form one space"
        )


def _quoted(value: int | str) -> str:
    """As TOML, on one line whatever the text holds."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
