"""The table of a compartment that comes from an image."""

from ppmpy.case.geometry import CompartmentTable
from ppmpy.case.table import File
from ppmpy.case.units import Extent
from ppmpy.geometry.base import Geometry


class ImageTable(CompartmentTable):
    file: File
    labels: list[int] | None = None
    voxel: Extent | None = None

    def build(self) -> Geometry:
        from ppmpy.geometry.image import LabelImage

        return LabelImage(self.file, labels=self.labels, voxel=self.voxel, walls="voxel")
