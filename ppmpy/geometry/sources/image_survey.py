"""What an image holds, for writing a case around it."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.files import Image, Label, open_image
from ppmpy.geometry.sources.voxels.census import MOST_VALUES, Census
from ppmpy.geometry.sources.voxels.mask import Block
from ppmpy.geometry.sources.voxels.selection import MANY_LABELS, is_inverted, scan
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI

_FEW_LABELS = 16


class SurveyedLabel(NamedTuple):
    """``value`` is what to give to ``labels``: a number, or in an image with layers the name."""

    value: int | str
    name: str | None
    voxels: int


@dataclass(frozen=True)
class ImageSurvey:
    """An image has either ``labels`` or, if it is grey and needs a threshold, a ``value_range``.

    Attributes:
        shape: Voxels along x, y and z.
        voxel: A voxel's sides in µm, or None if the file gives none that is beyond doubt.
        voxel_source: Where ``voxel`` came from, or why there is none.
        labels: Those that have voxels, without the background.
        notes: What was assumed in reading the file.
    """

    shape: tuple[int, int, int]
    voxel: tuple[float, float, float] | None
    voxel_source: str
    labels: tuple[SurveyedLabel, ...]
    value_range: tuple[float, float] | None
    notes: tuple[str, ...]


def survey_image(
    path: str | os.PathLike[str], *, channel: int | None = None, dataset: str | None = None
) -> ImageSurvey:
    """Read an image once, page by page. It does not communicate."""
    image = open_image(path, channel=channel, dataset=dataset)
    found = scan(MPI.COMM_SELF, image, Block(np.zeros(3, np.int64), np.array(image.shape)), None, None)
    if not (inside := int(found.counts.sum())):
        raise InputError(f"{path} holds nothing but the background, 0")
    census, values = found.census, found.census.present
    grey = (
        census.blurred
        or len(values) > MOST_VALUES
        or not (np.isfinite(values) & (values == np.round(values))).all()
        or (not image.names and len(values) > MANY_LABELS and 0 not in values)
        or (not image.names and len(values) > _FEW_LABELS and census.runs > inside / 2)
    )
    return ImageSurvey(
        image.shape,
        None if image.voxel_doubt else image.voxel,
        image.voxel_doubt or image.voxel_source,
        () if grey else _labels(image, census, background=int(is_inverted(image, found))),
        (float(values[0]), float(values[-1])) if grey else None,
        tuple(image.notes),
    )


def _labels(image: Image, census: Census, background: int) -> tuple[SurveyedLabel, ...]:
    labels = []
    for layer, (values, counts) in enumerate(zip(census.values, census.counts, strict=True)):
        for value, count in zip(map(int, values.tolist()), counts.tolist(), strict=True):
            name = image.names.get(Label(layer, value))
            # In layers, a value without a name cannot be asked for.
            if value != background and (name or image.layers == 1):
                labels.append(SurveyedLabel(name if name and image.layers > 1 else value, name, count))
    return tuple(labels)
