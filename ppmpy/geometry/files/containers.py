"""Images inside HDF5 files and Zarr stores, which can hold several."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.files.hdf5 import hdf5_file
from ppmpy.geometry.files.stack import Index, Stack, check_chunk, named_axes, unnamed_axes
from ppmpy.geometry.files.stream import damaged, optional_module
from ppmpy.runtime.errors import InputError, InstallError

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def open_hdf5(path: Path, stream: BinaryIO, dataset: str | None) -> Stack:
    """A dataset, with the voxel size and the axes that Fiji and ilastik attach."""
    import h5py

    source = hdf5_source(path, stream)
    with hdf5_file(source) as file:
        names: list[str] = []
        file.visit(names.append)
        shapes = {name: file[name].shape or () for name in names if isinstance(file[name], h5py.Dataset)}
        return hdf5_array(path, source, file[_choose(path, shapes, dataset)])


def hdf5_source(path: Path, stream: BinaryIO) -> Path | BinaryIO:
    """What to open: the path, by which HDF5 finds other files, unless it was gzipped."""
    return stream if path.suffix.lower() == ".gz" else path.absolute()


def hdf5_array(path: Path, source: Path | BinaryIO, array: Any) -> Stack:
    """A dataset whose file is opened anew for each read, and so is free in between."""
    import h5py

    others = {one.file_name for one in (array.virtual_sources() if array.is_virtual else ())} - {"."}
    sources = [path.absolute().parent / other for other in sorted(others)]
    for other in sources:  # HDF5 would read a source that it cannot open as background.
        if not other.exists():
            raise InputError(f"{path} takes its data from {other}, which is missing")
    if not array.is_virtual and array.size and not array.id.get_storage_size():
        raise damaged(path, f"no data was written to {array.name}")
    plan = array.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(plan.get_filter(k)[0]) for k in range(plan.get_nfilters())):
        optional_module("hdf5plugin", path)
    tags = json.loads(array.attrs.get("axistags", "{}")).get("axes", [])
    # netCDF names an axis by the scale attached to it.
    labels = [dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in array.dims]
    stack, name = _stack(path, array, [tag["key"] for tag in tags], labels), array.name
    layout = array.shape, array.dtype

    def read(index: Index) -> NDArray[Any]:
        with hdf5_file(source, sources) as file:
            if name not in file or (file[name].shape, file[name].dtype) != layout:
                raise InputError(f"{path} has changed since it was opened; open it again")
            return file[name][index]

    stack.read = read
    return stack


def open_zarr(path: Path, dataset: str | None) -> Stack:
    """An array of a Zarr store. Of an OME-Zarr pyramid, the finest level unless one is named."""
    zarr = optional_module("zarr", path)
    if zarr.__version__.startswith("2."):
        raise InstallError(f"reading {path} needs zarr 3, not {zarr.__version__}: pip install --upgrade zarr")
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return _stack(path, root, *_dimension_names(root))
    nodes = {"": root} | dict(root.members(max_depth=None))
    levels: dict[str, Any] = {}
    coarse = set()
    for name, node in nodes.items():
        for pyramid in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]:
            paths = [f"{name}/{level['path']}".strip("/") for level in pyramid["datasets"]]
            levels |= {p: (pyramid, d) for p, d in zip(paths, pyramid["datasets"], strict=True)}
            coarse |= set(paths[1:]) - {(dataset or "").strip("/")}
    shapes = {n: a.shape for n, a in nodes.items() if isinstance(a, zarr.Array) and n not in coarse}
    name = _choose(path, shapes, dataset)
    if name not in levels:
        return _stack(path, nodes[name], *_dimension_names(nodes[name]))
    pyramid, level = levels[name]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", [])]
    stack = _stack(
        path, nodes[name], [axis["name"] for axis in axes], max(_dimension_names(nodes[name])[::-1], key=len)
    )
    steps = [step for p in (level, pyramid) for step in p.get("coordinateTransformations", [])]
    if scales := [step["scale"] for step in steps if "scale" in step]:
        sizes = dict(zip(stack.axes, map(math.prod, zip(*scales, strict=False)), strict=False))
        units = {letter: axis.get("unit", "") for letter, axis in zip(stack.axes, axes, strict=False)}
        stack.voxel = {}
        stack.calibrate(sizes, units, "the OME-Zarr metadata", trust_ones=True)
    return stack


def _dimension_names(array: Any) -> tuple[Sequence[str], Sequence[str | None]]:
    return array.attrs.get("_ARRAY_DIMENSIONS", ()), getattr(array.metadata, "dimension_names", None) or ()


def _choose(path: Path, shapes: dict[str, tuple[int, ...]], dataset: str | None) -> str:
    images = [name for name, shape in shapes.items() if len(shape) >= 2]
    if not images:
        raise InputError(f"{path} holds no array of two or more dimensions")
    if dataset is None and len(images) == 1:
        return images[0]
    if dataset is not None and dataset.strip("/") in images:
        return dataset.strip("/")
    listed = ", ".join(f'"{name}" {shapes[name]}' for name in images[:20])
    lacking = "" if dataset is None else f' but no "{dataset}"'
    raise InputError(f"{path} holds the images {listed}{lacking}; choose one with `dataset`")


def _stack(path: Path, array: Any, tags: Sequence[str], labels: Sequence[str | None]) -> Stack:
    """The axes are named by the ``tags`` of a convention, or else by the format's own ``labels``."""
    names = tags or labels
    if not any(names):  # Some programs name the axes in an attribute: "zyx", or a list.
        given = np.ravel(array.attrs.get("axis_names", array.attrs.get("axes", []))).tolist()
        names = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in given]
        names = list(names[0]) if len(names) == 1 else names
    axes, tagged = named_axes(array.shape, names), "".join(tags).upper()
    if len(tagged) != len(array.shape) or set(tagged) - set("XYZCT"):
        tagged = unnamed_axes(array.shape)
    if axes != tagged and keeps_fault("the names of the array's axes are ignored", mended_in=2):
        axes = tagged
    stack = Stack(tuple(array.shape), axes, array.dtype, array.__getitem__, chunk=array.chunks)
    if array.chunks:
        check_chunk(path, array.chunks, array.dtype)
    if "element_size_um" in array.attrs:
        sizes = [float(f"{size:.7g}") for size in array.attrs["element_size_um"]]
        stack.voxel = dict(zip("XYZ", reversed(sizes), strict=False))
        stack.voxel_source = "the attribute element_size_um"
        as_stored = dict(zip([axis for axis in axes if axis in "XYZ"][::-1], sizes[::-1], strict=False))
        if any(stack.voxel.get(axis) != size for axis, size in as_stored.items()):
            stack.voxel_doubt = f"element_size_um is read as z, y, x, but the array's axes are {axes.lower()}"
    return stack
