"""Movies of the experiments in ``tests.frap``, as a camera records them."""

import struct

import numpy as np
import tifffile
from scipy import ndimage


def record(images, *, photons=200.0, offset=100.0, fading=0.0, drift=(0.0, 0.0), seed=0):
    """Frames [t, y, x] with shot noise and read noise, from images [x, y]. ``fading`` and ``drift`` are per frame."""
    rng, frames = np.random.default_rng(seed), []
    for n, image in enumerate(images):
        if any(drift):
            image = ndimage.shift(image, n * np.array(drift), order=3, mode="nearest")
        light = photons * np.exp(-fading * n) * image.T.clip(min=0)
        frames.append((offset + rng.poisson(light) + rng.normal(0, 3, light.shape)).round().astype(np.uint16))
    return np.array(frames)


def save(path, frames, pixel, interval):
    metadata = {"axes": "TYX", "unit": "um", "finterval": interval}
    tifffile.imwrite(path, frames, imagej=True, resolution=(1 / pixel, 1 / pixel), metadata=metadata)
    return path


def save_lif(path, series):
    """Leica's layout, of ``series`` given as name: (frames, pixel in µm, times in seconds)."""

    def block(*parts):
        body = b"".join(parts)
        return struct.pack("<II", 0x70, len(body)) + body

    def text(value):
        return struct.pack("<BI", 0x2A, len(value)) + value.encode("utf-16-le")

    elements, blocks = "", b""
    for number, (name, (frames, pixel, times)) in enumerate(series.items()):
        lengths = [*(1e-6 * pixel * (n - 1) for n in frames.shape[:0:-1]), np.ptp(times)]
        axes = zip((1, 2, 4), frames.shape[::-1], lengths, "mms", frames.strides[::-1], strict=True)
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Length="{length}" '
            f'Unit="{unit}" BitInc="0" BytesInc="{stride}"/>'
            for axis, n, length, unit, stride in axes
            if n > 1
        )
        stamps = " ".join(f"{0x1D71114EB8B44F0 + round(1e7 * time):x}" for time in times)
        elements += (
            f'<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription><Channels><ChannelDescription '
            'DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" Unit="" LUTName="Gray" BytesInc="0" '
            'NameOfMeasuredQuantity="" IsLUTInverted="0" '
            f'BitInc="0"/></Channels><Dimensions>{dimensions}</Dimensions></ImageDescription><TimeStampList>{stamps}'
            f"</TimeStampList></Image></Data>"
            f'<Memory Size="{frames.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
        blocks += (
            block(struct.pack("<BQ", 0x2A, frames.nbytes), text(f"MemBlock_{number}")) + frames.tobytes()
        )
    root = f'<Element Name="project"><Data><Experiment/></Data><Children>{elements}</Children></Element>'
    path.write_bytes(
        block(text(f'<LMSDataContainerHeader Version="2">{root}</LMSDataContainerHeader>')) + blocks
    )
    return path


def save_lsm(path, frames, pixel, times):
    """Zeiss's layout: each frame is followed by its thumbnail, and a tag points to the time stamps."""
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO))
    count, rows, columns = frames.shape
    sizes = {
        "DimensionX": columns,
        "DimensionY": rows,
        "DimensionZ": 1,
        "DimensionChannels": 1,
        "DimensionTime": count,
    }
    kind = {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "DataType": 2, "ScanType": 3}
    for name, value in (sizes | kind | {"VoxelSizeX": 1e-6 * pixel, "VoxelSizeY": 1e-6 * pixel}).items():
        info[name] = value
    for _ in range(2):  # The second time, it is known where the file ends.
        with tifffile.TiffWriter(path) as tiff:
            for number, frame in enumerate(frames):
                tags = [(34412, "B", info.nbytes, info.tobytes(), True)] * (number == 0)
                tiff.write(frame, metadata=None, extratags=tags)
                tiff.write(np.zeros((3, 8, 8), np.uint8), metadata=None, subfiletype=1, photometric="rgb")
        info["OffsetTimeStamps"] = path.stat().st_size
    with path.open("ab") as file:
        file.write(struct.pack(f"<ii{count}d", 8 + 8 * count, count, *times))
    return path
