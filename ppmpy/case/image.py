"""The table of a compartment that comes from an image."""

from typing import Annotated, Literal

from pydantic import Field, StrictInt

from ppmpy.case.geometry import BoxKeys, CompartmentTable
from ppmpy.case.table import AS_LIST, File
from ppmpy.case.units import Size
from ppmpy.geometry.sources.base import Geometry


class ImageTable(CompartmentTable):
    file: File
    labels: Annotated[list[StrictInt], AS_LIST] | None = None
    threshold: float | None = None
    voxel: Annotated[list[Size], AS_LIST] | None = None
    walls: Literal["smooth", "voxel"] = "smooth"
    crop: BoxKeys | None = None
    channel: int | None = Field(None, strict=True)
    dataset: str | StrictInt | None = None
    keep: Literal["all", "largest"] = "all"

    def build(self) -> Geometry:
        from ppmpy.geometry.sources.image import LabelImage

        return LabelImage(
            self.file,
            labels=self.labels,
            threshold=self.threshold,
            voxel=self.voxel,
            walls=self.walls,
            crop=(self.crop.lower, self.crop.upper) if self.crop else None,
            channel=self.channel,
            dataset=self.dataset,
            keep=self.keep,
        )
