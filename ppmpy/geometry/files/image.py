"""An image of any format as one volume in x, y, z order, read block by block."""

import math
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.amira import open_amira
from ppmpy.geometry.files.containers import ZARR_MARKERS, open_hdf5, open_zarr
from ppmpy.geometry.files.imaris import open_imaris
from ppmpy.geometry.files.metaimage import open_metaimage
from ppmpy.geometry.files.nrrd import open_nrrd
from ppmpy.geometry.files.raw import open_mrc, open_nifti, open_npy
from ppmpy.geometry.files.slices import TIFF_SUFFIXES, open_folder, open_picture
from ppmpy.geometry.files.stack import MAX_UNPACKED_BYTES, Label, Stack
from ppmpy.geometry.files.stream import format_suffix, open_bytes, reading
from ppmpy.geometry.files.tiff import open_tiff
from ppmpy.runtime.errors import InputError

MAX_VOXELS = 2**38
MAX_SIDE = 2**20
MAX_LAYERS = 1024
PLAUSIBLE_VOXEL_UM = (1e-5, 100.0)
PLAUSIBLE_ANISOTROPY = 200.0

Corner = Sequence[int] | NDArray[Any]

_FORMATS: dict[str, tuple[Callable[..., Stack], tuple[str, ...]]] = {
    "TIFF": (open_tiff, TIFF_SUFFIXES),
    "MRC": (open_mrc, (".mrc", ".rec", ".map", ".ccp4", ".st", ".mrcs")),
    "NIfTI": (open_nifti, (".nii",)),
    "NRRD": (open_nrrd, (".nrrd", ".nhdr")),
    "MetaImage": (open_metaimage, (".mha", ".mhd")),
    "Amira": (open_amira, (".am", ".amiramesh")),
    "Imaris": (open_imaris, (".ims",)),
    "NPY": (open_npy, (".npy",)),
    "HDF5": (open_hdf5, (".h5", ".hdf5", ".hdf")),
    "PNG": (open_picture, (".png",)),
    "BMP": (open_picture, (".bmp",)),
}
_FORMAT_OF = {suffix: name for name, (_, suffixes) in _FORMATS.items() for suffix in suffixes}
_WITH_DATASETS = ("TIFF", "Imaris", "HDF5")


class Image:
    """A volume in a file. Made by `open_image`.

    Attributes:
        shape: Voxels along x, y and z.
        voxel: A voxel's sides in µm, or None if the file gives none that can be trusted.
        voxel_source: Where ``voxel`` came from, or why there is none.
        voxel_doubt: Why ``voxel`` may be wrong all the same, if there is a reason.
        layers: How many volumes of labels lie over each other: 1, unless labels overlap.
        names: The names that the file gives to labels.
        notes: What was assumed in reading the file, for the user to check.
        may_be_inverted: Whether the format leaves open which of a mask's two values is the object.
        chunk: The sides of the pieces that are unpacked whole; reads aligned to them waste nothing.
    """

    def __init__(self, path: Path, stack: Stack, channel: int | None) -> None:
        self.path = path
        self.notes = list(stack.notes)
        self.may_be_inverted = stack.may_be_inverted
        self._stack = stack
        if stack.dtype.kind not in "biuf":
            raise InputError(f"{path} holds values of type {stack.dtype}, not real numbers")
        if not {"X", "Y"} <= set(stack.axes) or 0 in stack.shape:
            raise InputError(f"{path} holds an array of shape {stack.shape}, which is no image")
        self.dtype = np.dtype(np.uint8) if stack.dtype == bool else stack.dtype.newbyteorder("=")
        self._fixed, self._spatial = self._assign_axes(channel)
        self._layer_axis = stack.axes.find("L") if channel is None else -1
        self.layers = stack.shape[self._layer_axis] if self._layer_axis >= 0 else 1
        self.names = {label: name for label, name in stack.names.items() if name}
        if channel is not None and "L" in stack.axes:
            self.names = {Label(0, v): name for (k, v), name in self.names.items() if k == channel - 1}
        self.shape = self._along_xyz(stack.shape)
        self.chunk = self._along_xyz(stack.chunk or (1,) * len(stack.shape))
        if max(self.shape) > MAX_SIDE or math.prod(self.shape) > MAX_VOXELS:
            raise InputError(
                f"{path} claims {' x '.join(map(str, self.shape))} voxels; the limits are "
                f"{MAX_SIDE:,} along an axis and {MAX_VOXELS:,} in all"
            )
        if self.layers > MAX_LAYERS:
            raise InputError(
                f"{path} has {self.layers:,} layers, above the limit of {MAX_LAYERS}; give `channel`"
            )
        self.voxel, self.voxel_source = _trusted_voxel(stack, flat=self.shape[2] == 1)
        self.voxel_doubt = stack.voxel_doubt if self.voxel else ""

    def read(self, lower: Corner = (0, 0, 0), upper: Corner | None = None, layer: int = 0) -> NDArray[Any]:
        """The voxels from ``lower`` up to but excluding ``upper``, indexed [x, y, z]."""
        upper = self.shape if upper is None else upper
        if not all(0 <= a < b <= n for a, b, n in zip(lower, upper, self.shape, strict=True)):
            raise IndexError(f"the block {lower} to {upper} is not within {self.shape}")
        index = [slice(at, at + 1) for at in self._fixed]
        if self._layer_axis >= 0:
            index[self._layer_axis] = slice(layer, layer + 1)
        for axis, start, stop in zip(self._spatial, lower, upper, strict=False):
            index[axis] = slice(int(start), int(stop))
        with _reading(self.path):
            block = np.asarray(self._stack.read(tuple(index)), dtype=self.dtype)
        block = np.moveaxis(block, self._spatial, range(len(self._spatial)))
        return block.reshape(np.subtract(upper, lower))

    def _along_xyz(self, sizes: Sequence[int]) -> tuple[int, int, int]:
        x, y, z, *_ = [int(sizes[axis]) for axis in self._spatial] + [1]
        return x, y, z

    def _assign_axes(self, channel: int | None) -> tuple[list[int], list[int]]:
        """The index to take on each stored axis, and the stored axes that are x, y and z."""
        axes, shape = self._stack.axes, self._stack.shape
        fixed, spatial = [0] * len(axes), [axes.index("X"), axes.index("Y")]
        others = [axis for axis, n in enumerate(shape) if n > 1 and axis not in spatial]
        others = [axis for axis in others if axes[axis] != "L" or channel is not None]
        channels = [axis for axis in others if axes[axis] in "CSL"]
        if not channels and len(others) > 1:
            channels = [axis for axis in others if axes[axis] == "Q"]
            channels = sorted(channels, key=lambda axis: shape[axis])
        count = shape[channels[0]] if channels else 1
        if channel is not None and not 1 <= channel <= count:
            raise InputError(f"{self.path} has no channel {channel}: it has {count}, counted from 1")
        if channel is not None and channels:
            fixed[channels[0]] = channel - 1
            others.remove(channels[0])
        elif channels and (len(others) > 1 or axes[channels[0]] == "S"):
            raise InputError(f"{self.path} has {count} channels; choose one with `channel`, counted from 1")
        if len(others) > 1:
            raise InputError(
                f"{self.path} holds several volumes (axes {axes}, shape {shape}); "
                "save the one time point that you want"
            )
        if others and axes[others[0]] in "CT":
            kind = "channels" if axes[others[0]] == "C" else "time points"
            self.notes.append(f"it has no z axis, so its {shape[others[0]]} {kind} are the slices")
        return fixed, spatial + others


def open_image(
    path: str | os.PathLike[str], *, channel: int | None = None, dataset: str | None = None
) -> Image:
    """Open an image file, a Zarr store or a folder of slices, reading only its header unless it is one packed stream.

    ``channel`` counts from 1. ``dataset`` names one of several images in an HDF5 file or a Zarr
    store, or gives its number in a TIFF or Imaris file.
    """
    path = Path(path)
    kind = _FORMAT_OF.get(format_suffix(path))
    with _reading(path), ExitStack() as files:
        path.stat()
        if any((path / marker).exists() for marker in ZARR_MARKERS):
            stack = open_zarr(path, dataset)
        elif dataset is not None and kind not in _WITH_DATASETS:
            raise InputError(f"{path} holds one image, so `dataset` does not apply")
        elif path.is_dir():
            stack = open_folder(path)
        elif kind:
            stream = files.enter_context(open_bytes(path, unpacked_limit=MAX_UNPACKED_BYTES))
            stack = _FORMATS[kind][0](path, stream, *[dataset] * (kind in _WITH_DATASETS))
        else:
            raise InputError(
                f"{path} has no known format; ppmpy reads surfaces as STL, OBJ, PLY, OFF, VTK, Gmsh, IMOD or SWC, "
                f"and images as {', '.join(_FORMATS)}, Zarr or a folder of slices"
            )
        image = Image(path, stack, channel)
        weakref.finalize(image, files.pop_all().close)
    return image


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """As ``reading``, and name the format in a message about the file."""
    try:
        with reading(path):
            yield
    except InputError as error:
        kind = _FORMAT_OF.get(format_suffix(path))
        if not (kind and path.is_file() and str(error).startswith(f"{path} ")):
            raise
        raise InputError(f"the {kind} file {error}") from error.__cause__


def _trusted_voxel(stack: Stack, *, flat: bool) -> tuple[tuple[float, float, float] | None, str]:
    sizes = {axis: size for axis, size in stack.voxel.items() if size > 0}
    source = stack.voxel_source
    if not {"X", "Y"} <= sizes.keys():
        return None, f"{source} gives no voxel size" + (stack.stated and f", only {stack.stated}")
    if "Z" not in sizes and not flat:
        pixel = f"{sizes['X']:.6g} x {sizes['Y']:.6g} um"
        return None, f"{source} gives pixels of {pixel} but no distance between slices"
    # The thickness of a lone slice changes no concentration.
    x, y, z = (float(f"{sizes.get(axis, sizes['X']):.12g}") for axis in "XYZ")
    least, most = min(x, y, z), max(x, y, z)
    smallest, largest = PLAUSIBLE_VOXEL_UM
    if least < smallest or most > largest or most > PLAUSIBLE_ANISOTROPY * least:
        return None, f"{source} gives the implausible voxel size {x:.6g} x {y:.6g} x {z:.6g} um"
    return (x, y, z), source
