"""The tables that describe compartments and shapes, and the geometries that they build."""

import operator
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializeAsAny,
    StrictInt,
    StrictStr,
    ValidationInfo,
    model_validator,
)

from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.reticulum import Reticulum
from ppmpy.geometry.sources.shapes import Ball, Cuboid, Cylinder, Shape
from ppmpy.geometry.sources.skeleton import Skeleton
from ppmpy.geometry.sources.surface import Surface
from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.expression import Expression
from ppmpy.simulation.model.table import AS_LIST, Extent, LengthUnit, Point, Size, Table


def _beside_the_case(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"expected the name of a file, not {value!r}")
    folder = (info.context or {}).get("folder", Path.cwd())
    path = folder / Path(value).expanduser()
    from_windows = folder / str(value).replace("\\", "/")
    return from_windows if not path.exists() and from_windows.exists() else path


File = Annotated[Path, BeforeValidator(_beside_the_case)]


class CompartmentTable(Table):
    """What every kind of compartment has."""

    model_config = ConfigDict(
        revalidate_instances="never"
    )  # checked again as this class, a kind would lose its keys

    exclude: Annotated[list[str], AS_LIST] = Field(default_factory=list)

    def build(self) -> Geometry:
        """Read or generate the geometry. It does not communicate."""
        raise TypeError("a compartment needs a kind")


class BallKeys(Table):
    center: Point = (0.0, 0.0, 0.0)
    radius: Size

    def build(self) -> Shape:
        return Ball(self.center, self.radius)


class BoxKeys(Table):
    lower: Point
    upper: Point

    def build(self) -> Shape:
        return Cuboid(self.lower, self.upper)


class CylinderKeys(Table):
    start: Point
    end: Point
    radius: Size

    def build(self) -> Shape:
        return Cylinder(self.start, self.end, self.radius)


class BallTable(BallKeys, CompartmentTable):
    shape: Literal["ball"]


class BoxTable(BoxKeys, CompartmentTable):
    shape: Literal["box"]


class CylinderTable(CylinderKeys, CompartmentTable):
    shape: Literal["cylinder"]


class ReticulumTable(CompartmentTable):
    shape: Literal["reticulum"]
    size: Extent = (2.0, 2.0, 0.5)
    radius: Size = 0.03
    pitch: Size = 0.25
    sheets: float = Field(0.1, ge=0, le=1)
    seed: int = Field(0, ge=0, strict=True)

    def build(self) -> Geometry:
        return Reticulum(self.size, radius=self.radius, pitch=self.pitch, sheets=self.sheets, seed=self.seed)


class LevelSetTable(CompartmentTable):
    shape: Literal["levelset"]
    function: Annotated[str, AfterValidator(lambda text: Expression(text, "xyz").text)]
    lower: Point
    upper: Point

    def build(self) -> Geometry:
        from ppmpy.geometry.levelset.levelset import LevelSet
        from ppmpy.geometry.sources.formula import level_of

        return LevelSet(level_of(Expression(self.function, "xyz").tree), self.lower, self.upper)


class CombinationTable(CompartmentTable):
    shape: Literal["union", "intersection", "difference"]
    parts: list["AnyCompartment"] = Field(min_length=2)

    @model_validator(mode="after")
    def _parts_exclude_nothing(self) -> "CombinationTable":
        if any(part.exclude for part in self.parts):
            raise InputError('a part cannot exclude; put exclude on the whole, or use shape = "difference"')
        return self

    def build(self) -> Geometry:
        from ppmpy.geometry.levelset.levelset import LevelSet

        combine = {"union": operator.or_, "intersection": operator.and_, "difference": operator.sub}
        return reduce(combine[self.shape], [LevelSet.of(part.build()) for part in self.parts])


class SurfaceTable(CompartmentTable):
    file: File
    unit: LengthUnit | None = None
    labels: Annotated[list[StrictInt | StrictStr], AS_LIST] | None = None
    holes: Literal["refuse", "fill"] = "refuse"

    @model_validator(mode="after")
    def _has_a_unit(self) -> "SurfaceTable":
        from ppmpy.geometry.files.surfaces import no_unit, surface_format

        if self.unit is None and surface_format(self.file) not in ("IMOD", "SWC"):
            raise no_unit(self.file)
        return self

    def build(self) -> Geometry:
        from ppmpy.geometry.files.surfaces import surface_format

        if surface_format(self.file) == "SWC":
            return Skeleton(self.file, unit=self.unit, labels=self.labels)
        return Surface.read(self.file, unit=self.unit, labels=self.labels, holes=self.holes)


class ImageTable(CompartmentTable):
    file: File
    labels: Annotated[list[StrictInt | StrictStr], AS_LIST] | None = None
    threshold: float | None = None
    voxel: Annotated[list[Size], AS_LIST] | None = None
    walls: Literal["smooth", "voxel"] = "smooth"
    crop: BoxKeys | None = None
    channel: int | None = Field(None, strict=True)
    dataset: str | StrictInt | None = None
    keep: Literal["all", "largest"] = "all"
    border: Literal["closed", "open"] = "closed"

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
            border=self.border,
        )


SHAPES: dict[str, type[CompartmentTable]] = {
    "ball": BallTable,
    "box": BoxTable,
    "cylinder": CylinderTable,
    "reticulum": ReticulumTable,
    "levelset": LevelSetTable,
    "union": CombinationTable,
    "intersection": CombinationTable,
    "difference": CombinationTable,
}


def _of_its_kind(given: Any, info: ValidationInfo) -> CompartmentTable:
    from ppmpy.geometry.files import is_surface_file, open_image

    if not isinstance(given, dict) or ("shape" in given) == ("file" in given):
        kinds: list[type[Table]] = [*SHAPES.values(), SurfaceTable, ImageTable]
        known = sorted({key for kind in kinds for key in kind.known_keys()})
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                raise InputError(f"unknown key {key!r}; {suggestion(key, known)}")
        raise InputError("a compartment is a table with either a file or a shape")
    if "file" in given:
        kind: type[CompartmentTable] = (
            SurfaceTable if is_surface_file(Path(str(given["file"]))) else ImageTable
        )
        if kind is ImageTable and given.keys() & (
            SurfaceTable.model_fields.keys() - kind.model_fields.keys()
        ):
            open_image(
                _beside_the_case(given["file"], info)
            )  # If it is no image either, the key is not at fault.
    elif str(given["shape"]) in SHAPES:
        kind = SHAPES[given["shape"]]
    else:
        raise InputError(f"unknown shape {given['shape']!r}; {suggestion(str(given['shape']), list(SHAPES))}")
    return kind.model_validate(given, context=info.context)


AnyCompartment = Annotated[SerializeAsAny[CompartmentTable], BeforeValidator(_of_its_kind)]
