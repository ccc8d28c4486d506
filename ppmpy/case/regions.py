"""The table of a region, and the geometry that it builds."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, StrictInt, StrictStr, model_validator

from ppmpy.case.geometry import BallKeys, BoxKeys, CylinderKeys, File
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.drawn import Mask, Polygon
from ppmpy.runtime.errors import InputError
from ppmpy.simulation.model.table import AS_LIST, Length, Size, Table

MAX_MASK_VOXELS = 1 << 27


class _OnAnImage(Table):
    """A file whose coordinates are pixels. The corner of the first one lies at ``origin``."""

    file: File
    pixel: Annotated[list[Size], AS_LIST, Field(min_length=1, max_length=3)] | None = None
    origin: list[Length] = Field([0.0, 0.0], min_length=2, max_length=3)

    def sides(self) -> np.ndarray:
        """A pixel's, along x, y and z."""
        if self.pixel is None:
            raise InputError(f'{self.file} does not say how large a pixel is; add pixel = "0.1 um"')
        return np.array([*self.pixel, *self.pixel[-1:] * 2][:3])


class RoiKeys(_OnAnImage):
    name: Annotated[str, BeforeValidator(str)] | None = None

    def build(self) -> Geometry:
        from ppmpy.geometry.files.roi import read_roi

        return Polygon(
            *(self.origin[:2] + ring * self.sides()[:2] for ring in read_roi(self.file, self.name))
        )


class MaskKeys(_OnAnImage):
    labels: Annotated[list[StrictInt], AS_LIST] | None = None
    channel: StrictInt | None = None
    dataset: StrictStr | StrictInt | None = None

    def build(self) -> Geometry:
        from ppmpy.geometry.files import open_image

        image = open_image(
            self.file, channel=self.channel, dataset=(self.dataset and str(self.dataset)) or None
        )
        if math.prod(image.shape) > MAX_MASK_VOXELS:
            raise InputError(f"{self.file} is above the limit for a mask, {MAX_MASK_VOXELS:,} voxels")
        values = image.read()
        inside = values != 0 if self.labels is None else np.isin(values, self.labels)
        if self.labels is None and inside[[0, -1]][:, [0, -1]].all():
            raise InputError(
                f"{self.file} is not 0 in any corner, so it may be inverted, or no mask; "
                "give the region's value, such as labels = [0] or labels = [255]"
            )
        if image.shape[2] > 1 and len(self.pixel or ()) == 2:
            raise InputError(f"{self.file} has {image.shape[2]} slices, so pixel needs one length or three")
        return Mask(
            inside, image.voxel if image.voxel and not self.pixel else self.sides(), [*self.origin, 0][:3]
        )


def _or_a_file(given: Any) -> Any:
    return {"file": given} if isinstance(given, str) else given


class RegionTable(Table):
    box: BoxKeys | None = None
    ball: BallKeys | None = None
    cylinder: CylinderKeys | None = None
    polygon: list[tuple[Length, Length]] | None = None
    roi: Annotated[RoiKeys, BeforeValidator(_or_a_file)] | None = None
    mask: Annotated[MaskKeys, BeforeValidator(_or_a_file)] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> "RegionTable":
        if sum(value is not None for _, value in self) != 1:
            raise InputError(f"a region needs exactly one of {', '.join(self.known_keys())}")
        return self

    def build(self) -> Geometry:
        keys = self.box or self.ball or self.cylinder or self.roi or self.mask
        return keys.build() if keys else Polygon(self.polygon or [])
