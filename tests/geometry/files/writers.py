"""Small NRRD, MetaImage, Amira and Imaris files, written from the formats' definitions."""

import bz2
import gzip
import itertools
import zlib

import h5py
import numpy as np

STEPS = 'space dimension: 3\nspace directions: (-20,0,0) (0,0,30) (0,50,0)\nspace units: "nm" "nm" "nm"\n'
MATERIALS = (
    'Materials {\n Exterior {\n Id 1\n }\n ER {\n Id 7,\n Color 1 0 0\n }\n { Name "Golgi {cis}" }\n}\n'
)


def as_text(array):
    return " ".join(map(str, array.ravel())).encode() + b"\n"


def nrrd(path, array, encoding="raw", fields=STEPS, before=b""):
    """``array`` has its fastest axis last. A name that ends in .nhdr gets a data file beside it."""
    packers = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}
    data = before + (as_text(array) if encoding == "text" else packers[encoding](array.tobytes()))
    header = (
        f"NRRD0005\n# a comment\ntype: {'float' if array.dtype.kind == 'f' else array.dtype.name}\n"
        f"dimension: {array.ndim}\nsizes: {' '.join(map(str, array.shape[::-1]))}\nencoding: {encoding}\n"
        f"endian: {'big' if array.dtype.byteorder == '>' else 'little'}\n{fields}"
    )
    if path.suffix == ".nhdr":
        path.with_suffix(".dat").write_bytes(data)
        path.write_text(f"{header}data file: {path.stem}.dat\n")
    else:
        path.write_bytes(header.encode() + b"\n" + data)
    return path


def segmentation(path, layers, segments):
    """``layers`` are indexed [z, y, x]. ``segments`` are names, each with its layer and value, if it has any."""
    fields = STEPS.replace("directions:", "directions: none") + "kinds: list domain domain domain\n"
    fields = fields if len(layers) > 1 else STEPS
    for k, (name, *place) in enumerate(segments):
        fields += f"Segment{k}_Name:={name}\n"
        if place:
            fields += f"Segment{k}_Layer:={place[0]}\nSegment{k}_LabelValue:={place[1]}\n"
    array = np.stack(layers, -1) if len(layers) > 1 else layers[0]
    return nrrd(path, array.astype(np.uint8), "gzip", fields)


def metaimage(path, array, encoding="raw", fields="", before=b""):
    packers = {"raw": bytes, "zlib": zlib.compress}
    data = as_text(array) if encoding == "text" else packers[encoding](array.tobytes())
    header = (
        f"ObjectType = Image\nNDims = 3\nBinaryData = {encoding != 'text'}\nCompressedData = {encoding == 'zlib'}\n"
        f"BinaryDataByteOrderMSB = {array.dtype.byteorder == '>'}\nElementSpacing = 0.02 0.03 0.05\n"
        f"DimSize = {' '.join(map(str, array.shape[2::-1]))}\n{fields}"
        f"ElementType = MET_{'UCHAR' if array.itemsize == 1 else 'USHORT'}\nElementDataFile = "
    )
    if path.suffix == ".mhd":
        path.with_suffix(".dat").write_bytes(before + data)
        path.write_text(f"{header}{path.stem}.dat\n")
    else:
        path.write_bytes(f"{header}LOCAL\n".encode() + data)
    return path


def run_lengths(data):
    packed = b""
    for start in range(0, len(data), 127):
        runs = [bytes([len(list(run)), value]) for value, run in itertools.groupby(data[start : start + 127])]
        plain = data[start : start + 127]
        packed += min(b"".join(runs), bytes([128 + len(plain)]) + plain, key=len)
    return packed


def amira(path, array, encoding="raw", parameters=MATERIALS + 'Units { Coordinates "nm" }\n'):
    packers = {"raw": bytes, "HxZip": zlib.compress, "HxByteRLE": run_lengths}
    data = as_text(array) if encoding == "text" else packers[encoding](array.tobytes())
    style = "ASCII" if encoding == "text" else "BINARY" + "-LITTLE-ENDIAN" * (array.dtype.byteorder != ">")
    sizes = array.shape[::-1]
    box = " ".join(f"100 {100 + (n - 1) * step}" for n, step in zip(sizes, (20, 30, 50), strict=True))
    header = (
        f"# AmiraMesh {style} 2.1\n\ndefine Lattice {' '.join(map(str, sizes))}\n\n"
        f'Parameters {{\n{parameters}BoundingBox {box},\nCoordType "uniform"\n}}\n\n'
        f"Lattice {{ {'byte' if array.itemsize == 1 else 'ushort'} Labels }} @1"
        f"{f'({encoding},{len(data)})' * encoding.startswith('Hx')}\n\n# Data section follows\n@1\n"
    )
    path.write_bytes(header.encode() + data + b"\n")
    return path


def imaris(path, *times, unit="um", **options):
    """Each time point is a list of channels. Their arrays are padded with 9."""

    def describe(group, **texts):
        for name, text in texts.items():
            group.attrs[name] = np.frombuffer(str(text).encode(), "S1")

    with h5py.File(path, "w") as file:
        for t, channels in enumerate(times):
            for c, array in enumerate(channels):
                group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
                padded = np.pad(array, (0, 3), constant_values=9)
                group.create_dataset(
                    "Data", data=padded, chunks=(2, 4, 4), **options or {"compression": "gzip"}
                )
                describe(group, **{f"ImageSize{a}": n for a, n in zip("ZYX", array.shape, strict=True)})
        file["Thumbnail/Data"] = np.ones((4, 16), np.uint8)
        info = file.create_group("DataSetInfo/Image")
        describe(info, Unit=unit)
        for k, (n, step) in enumerate(zip(array.shape[::-1], (0.02, 0.03, 0.05), strict=True)):
            describe(info, **{f"ExtMin{k}": 3, f"ExtMax{k}": 3 + n * step})
    return path
