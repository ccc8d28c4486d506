"""Images inside HDF5 files and Zarr stores, which can hold several."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from ppmpy.geometry.files.stack import Stack, check_chunk, in_micrometres, unnamed_axes
from ppmpy.geometry.files.stream import damaged, optional_module
from ppmpy.runtime.errors import InputError, InstallError

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def open_hdf5(path: Path, stream: BinaryIO, dataset: str | None) -> Stack:
    """A dataset, with the voxel size and the axes that Fiji and ilastik attach."""
    import h5py

    file = h5py.File(stream if path.suffix.lower() == ".gz" else path, "r", locking=False)
    names: list[str] = []
    file.visit(names.append)
    arrays = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
    array = arrays[_choose(path, {name: a.shape or () for name, a in arrays.items()}, dataset)]
    # HDF5 would read a missing source as background.
    for source in array.virtual_sources() if array.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise InputError(f"{path} takes its data from {source.file_name}, which is missing")
    if not array.is_virtual and array.size and not array.id.get_storage_size():
        raise damaged(path, f"no data was written to {array.name}")
    tags = json.loads(array.attrs.get("axistags", "{}")).get("axes", [])
    return _stack(path, array, [tag["key"] for tag in tags])


def open_zarr(path: Path, dataset: str | None) -> Stack:
    """An array of a Zarr store. Of an OME-Zarr pyramid, the finest level unless one is named."""
    zarr = optional_module("zarr", path)
    if zarr.__version__.startswith("2."):
        raise InstallError(f"reading {path} needs zarr 3, not {zarr.__version__}: pip install --upgrade zarr")
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return _stack(path, root, root.attrs.get("_ARRAY_DIMENSIONS", ()))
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
        return _stack(path, nodes[name], nodes[name].attrs.get("_ARRAY_DIMENSIONS", ()))
    pyramid, level = levels[name]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", [])]
    stack = _stack(path, nodes[name], [axis["name"] for axis in axes])
    sizes = [in_micrometres(1, axis.get("unit", "")) for axis in axes]
    steps = [step for p in (level, pyramid) for step in p.get("coordinateTransformations", [])]
    if scales := [step["scale"] for step in steps if "scale" in step]:
        for scale in scales:
            sizes = [size * factor for size, factor in zip(sizes, scale, strict=False)]
        stack.voxel = dict(zip(stack.axes, sizes, strict=False))
        stack.voxel_source = "the OME-Zarr metadata"
    return stack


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


def _stack(path: Path, array: Any, names: Iterable[str]) -> Stack:
    axes = "".join(names).upper()
    if len(axes) != len(array.shape) or not re.fullmatch("[XYZCT]+", axes):
        axes = unnamed_axes(array.shape)
    stack = Stack(tuple(array.shape), axes, array.dtype, array.__getitem__, chunk=array.chunks)
    if array.chunks:
        check_chunk(path, array.chunks, array.dtype)
    if "element_size_um" in array.attrs:
        sizes = [float(f"{size:.7g}") for size in array.attrs["element_size_um"]]
        stack.voxel = dict(zip("XYZ", reversed(sizes), strict=False))
        stack.voxel_source = "the attribute element_size_um"
    return stack
