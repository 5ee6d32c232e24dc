"""Small files in vendors' formats, packed byte by byte from the formats' layouts."""

import io
import json
import struct

import h5py
import imagecodecs
import numpy as np
import tifffile
from PIL import Image


def write_micromanager(path, planes, summary, pixel_size, achieved_ms=None):
    """`planes` maps (channel, slice, frame, position) to a uint16 image."""
    text = json.dumps({"MicroManagerVersion": "2.0.0", "Prefix": "scan", **summary}).encode()
    text += b" " * (len(text) % 2)
    start, body, index = 40 + len(text), b"", []
    for number, (where, plane) in enumerate(planes.items(), 1):
        timed = {"ElapsedTime-ms": 70 + achieved_ms * where[2]} if achieved_ms else {}
        own = json.dumps({"PixelSizeUm": pixel_size, "XPositionUm": 10 + 500 * where[3], **timed})
        own = own.ljust(99).encode() + b"\0"
        here, (height, width) = start + len(body), plane.shape
        pixels, after = here + 162, here + 162 + plane.nbytes
        tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, pixels), (277, 3, 1, 1), (278, 3, 1, height), (279, 4, 1, plane.nbytes)]
        tags += [(282, 5, 1, after), (283, 5, 1, after), (296, 3, 1, 3), (51123, 2, len(own), after + 8)]
        following = after + 8 + len(own) if number < len(planes) else 0
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", following) + plane.tobytes() + struct.pack("<II", 1, 1) + own
        index.append(struct.pack("<5I", *where, here))
    header = struct.pack("<2sHI8I", b"II", 42, start, 54773648, start + len(body), 0, 0, 0, 0, 2355492, len(text))
    path.write_bytes(header + text + body + struct.pack("<II", 3453623, len(index)) + b"".join(index))


def write_czi(path, blocks, xml, zstd=False):
    """Each block is a uint16 image and where it starts, such as {"X": 0, "Y": 0, "C": 1}."""

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    body, entries = b"", []
    for pixels, start in blocks:
        sizes = dict(zip("YX", pixels.shape, strict=True))
        entry = struct.pack("<2siqiiBB4si", b"DV", 1, 544 + len(body), 0, 6 * zstd, 0, 0, b"", len(start))
        entry += b"".join(struct.pack("<4siifi", a.encode(), n, sizes.get(a, 1), 0, 0) for a, n in start.items())
        content = pixels.tobytes()
        if zstd:
            content = b"\x03\x01\x01" + imagecodecs.zstd_encode(content[::2] + content[1::2])
        body += segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(content)) + entry.ljust(240, b"\0") + content)
        entries.append(entry)
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    end = 544 + len(body)
    header = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, end + len(metadata), end, 0, 0)
    path.write_bytes(segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + body + metadata + directory)


def write_topcon(path, scans, width_mm, breadth_mm, depth_step_um):
    """uint8 scans go in as JPEG 2000, as in an .fda, and uint16 ones raw, as in an .fds."""
    count, height, width = scans.shape
    if scans.dtype == np.uint8:
        name, content = b"@IMG_JPEG", struct.pack("<B6I", 2, 0, 0, width, height, count, 0)
        for scan in scans:
            Image.fromarray(scan).save(packed := io.BytesIO(), "JPEG2000")
            content += struct.pack("<I", len(packed.getvalue())) + packed.getvalue()
    else:
        name, content = b"@IMG_SCAN_03", struct.pack("<B4IBI", 2, width, height, 16, count, 0, 0) + scans.tobytes()
    chunks = {
        name: content,
        b"@CAPTURE_INFO_02": bytes([1]) + bytes(117),
        b"@PARAM_SCAN_04": struct.pack("<3I5d2B", 0, 0, 0, width_mm, breadth_mm, depth_step_um, 0, 0, 0, 0),
    }
    body = b"".join(bytes([len(name)]) + name + struct.pack("<I", len(part)) + part for name, part in chunks.items())
    path.write_bytes(b"FOCTFDA" + struct.pack("<II", 2, 1000) + body + b"\0")


def write_vol(path, scans, steps_mm, lines=None, ends=None, pattern=3, eye="OD"):
    """float32 scans, with the steps between scans, in depth and across, and the rows of some lines in each.

    `ends` are x and y of each scan's start and end on the fundus. By default the first scan is the lowest.
    """
    (count, height, width), (between, depth, across) = scans.shape, steps_mm
    lines = np.full((count, 1, width), np.finfo("f4").max, "<f4") if lines is None else lines.astype("<f4")
    header = struct.pack(
        "<12s3I3d2I2dId4sqiI",
        b"HSF-OCT-103",
        width,
        count,
        height,
        across,
        between,
        depth,
        2,
        2,
        1,
        1,
        30,
        0,
        eye.encode(),
        0,
        pattern,
        256 + lines[0].nbytes,
    )
    ends = ends or [(0, y, 1, y) for y in between * np.arange(count)[::-1]]
    body = (
        struct.pack("<12sI4d2I200x", b"HSF-BS-103", 256 + rows.nbytes, *end, len(rows), 256)
        + rows.tobytes()
        + scan.tobytes()
        for end, rows, scan in zip(ends, lines, scans, strict=True)
    )
    path.write_bytes(header.ljust(2048, b"\0") + bytes([1, 2, 3, 4]) + b"".join(body))


def write_e2e(path, exponents, depth_step_mm, lines=None, eye=None):
    """Scans whose values are 2 ** `exponents`. With the rows of some `lines` in each, there is a fundus image too."""
    count, height, width = exponents.shape
    items = []
    for number, scan in enumerate(exponents):
        about = struct.pack(
            "<3I4fI3fI2f5I", 0, height, width, 0, 0, 1, 0, 0, 0, depth_step_mm, 0, 0, 0, 0, 0, width, count, number, 3
        )
        pixels = ((scan + 63) << 10).astype("<u2").tobytes()
        image = struct.pack("<5I", len(pixels), 35652097, scan.size, height, width) + pixels
        items += [(2 * number, 10004, about.ljust(428, b"\0")), (2 * number, 2**30, image)]
        for kind, rows in enumerate(() if lines is None else lines[number]):
            items.append((2 * number, 10019, struct.pack("<5I", 0, kind, 0, width, 0) + rows.astype("<f4").tobytes()))
    if eye:
        items.append((-1, 11, (bytes(14) + eye.encode()).ljust(27, b"\0")))
    if lines is not None:
        items.append((-1, 2**30, struct.pack("<5I", 4, 33620481, 4, 2, 2) + bytes([1, 2, 3, 4])))
    header = struct.pack("<12sI20x4I", b"MDbMDir", 100, len(items), 88, 0, 0)
    start, folders, body = 36 + 2 * 52 + 44 * len(items), b"", b""
    for scan, kind, content in items:
        identity = struct.pack("<4i2H2I", 1, 1, 1, scan, 1, 0, kind, 0)
        folders += struct.pack("<4I", 0, start + len(body), len(content), 0) + identity
        body += struct.pack("<12s5I", b"MDbData", 0, 0, start + len(body), len(content), 0) + identity + content
    path.write_bytes(struct.pack("<12sI20x", b"CMDb", 100) + header + header + folders + body)


def write_dv(path, planes, step, waves):
    """uint16 planes in the order channel, depth."""
    channels, depth, height, width = planes.shape
    header = bytearray(1024)
    struct.pack_into("<10i3f", header, 0, width, height, channels * depth, 6, 0, 0, 0, 1, 1, 1, *step)
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<h", header, 162, 10003)
    struct.pack_into("<2h", header, 180, 1, 0)
    struct.pack_into(f"<{1 + channels}h", header, 196, channels, *waves)
    path.write_bytes(header + planes.astype("<u2").tobytes())


def write_lif(path, planes, step_m, settings, parts="", copies=1):
    """uint16 planes in the order depth, channel, and the attributes and `parts` of the confocal's settings.

    Each further one of the `copies` is brighter by 1.
    """
    depth, channels, height, width = planes.shape
    plane = 2 * height * width
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" Max="1" '
        f'Unit="" LUTName="{name}" IsLUTInverted="0" BytesInc="{index * plane}" BitInc="0"/>'
        for index, name in enumerate(("Green", "Magenta")[:channels])
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" Origin="0" Length="{step * (size - 1)}" '
        f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for axis, size, step, stride in zip(
            (1, 2, 3), (width, height, depth), step_m, (2, 2 * width, channels * plane), strict=True
        )
    )
    images = "".join(
        f'<Element Name="a{n}"><Data><Image><ImageDescription><Channels>{described}</Channels><Dimensions>{dimensions}'
        f'</Dimensions></ImageDescription><Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition {settings}>'
        f"{parts}</ATLConfocalSettingDefinition></Attachment></Image></Data>"
        f'<Memory Size="{planes.nbytes}" MemoryBlockID="MemBlock_{n}"/></Element>'
        for n in range(copies)
    )
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="project"><Children>{images}</Children></Element>'
        "</LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for n in range(copies):
        content += struct.pack("<IIBQBI", 0x70, 34, 0x2A, planes.nbytes, 0x2A, 10) + f"MemBlock_{n}".encode("utf-16-le")
        content += (planes + n).astype("<u2").tobytes()
    path.write_bytes(content)


def write_ndtiff(folder, planes):
    """Each plane is its axes, such as {"z": -1}, a uint16 image, and what is recorded of it."""
    name, summary, body, index = b"a_NDTiffStack.tif", json.dumps({"z-step_um": 0}).ljust(20).encode(), b"", b""
    start = 28 + len(summary)
    for number, (axes, plane, recorded) in enumerate(planes, 1):
        own, (height, width), key = json.dumps(recorded).ljust(200).encode(), plane.shape, json.dumps(axes).encode()
        pixels = start + len(body) + 126
        after = pixels + plane.nbytes
        tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, pixels), (277, 3, 1, 1), (278, 3, 1, height), (279, 4, 1, plane.nbytes)]
        body += struct.pack("<H", 10) + b"".join(struct.pack("<HHII", *tag) for tag in [*tags, (51123, 2, 200, after)])
        body += struct.pack("<I", after + 200 if number < len(planes) else 0) + plane.tobytes() + own
        index += struct.pack("<I", len(key)) + key + struct.pack("<I", len(name)) + name
        index += struct.pack("<8I", pixels, width, height, 1, 0, after, 200, 0)
    header = struct.pack("<2sH6I", b"II", 42, start, 483729, 3, 3, 2355492, len(summary))
    (folder / name.decode()).write_bytes(header + summary + body)
    (folder / "NDTiff.index").write_bytes(index)


def write_ims(path, data, info, **storage):
    """TCZYX, at two levels. `info` has the attributes of each group that describes it."""

    def describe(group, attributes):
        group.attrs.update({key: np.frombuffer(str(text).encode("latin-1"), "S1") for key, text in attributes.items()})

    with h5py.File(path, "w") as file:
        for level, t, c in np.ndindex(2, *data.shape[:2]):
            volume = data[t, c, :, :: 1 + level, :: 1 + level]
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}")
            padded = np.pad(volume, [(0, -size % 4) for size in volume.shape])
            group.create_dataset("Data", data=padded, chunks=(4, 4, 4), **storage or {"compression": "gzip"})
            describe(group, {f"ImageSize{axis}": size for axis, size in zip("ZYX", volume.shape, strict=True)})
        for name, attributes in info.items():
            describe(file.create_group(f"DataSetInfo/{name}"), attributes)


def write_olympus(path, planes, main):
    """An .oif or .oib. `planes` maps a name such as "s_C001Z002" to its pixels and its settings."""

    def text(sections):
        lines = [
            line for name, own in sections.items() for line in (f"[{name}]", *map("{0[0]}={0[1]}".format, own.items()))
        ]
        return ("\ufeff" + "\r\n".join(lines) + "\r\n" * 1024).encode("utf-16-le")

    files = {}
    for name, (pixels, settings) in planes.items():
        tifffile.imwrite(packed := io.BytesIO(), pixels, metadata=None)
        files |= {f"{name}.tif": packed.getvalue().ljust(4096, b"\0"), f"{name}.pty": text(settings)}
    if path.suffix == ".oif":
        path.write_bytes(text(main))
        (folder := path.with_name(f"{path.name}.files")).mkdir()
        for name, content in files.items():
            (folder / name).write_bytes(content)
        return
    files = {"a.oif": text(main)} | {f"Storage00001/{name}": content for name, content in files.items()}
    names = {f"Stream{number:05}": name for number, name in enumerate(files)}
    listing = text({"OibSaveInfo": {"MainFileName": "Stream00000", **names}})
    path.write_bytes(compound_file({"OibInfo.txt": listing} | {key: files[name] for key, name in names.items()}))


def compound_file(streams):
    """Microsoft's container, for streams of 4096 bytes or more."""
    end, free, table, body = 0xFFFFFFFE, 0xFFFFFFFF, [], b""

    def stored(content):
        nonlocal body
        first, count = len(table), -(-len(content) // 512)
        table.extend([*range(first + 1, first + count), end])
        body += content.ljust(512 * count, b"\0")
        return first

    def entry(name, kind, sibling, child, first, size):
        spelled = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", spelled, len(spelled), kind, 1, free, sibling, child, first, size)

    entries = entry("Root Entry", 5, free, 1, end, 0)
    for number, (name, content) in enumerate(streams.items(), 1):
        entries += entry(name, 2, number + 1 if number < len(streams) else free, free, stored(content), len(content))
    directory = stored(entries)
    own = range(len(table), len(table) + len(table) // 127 + 1)
    table += [0xFFFFFFFD] * len(own)
    header = struct.pack(
        "<8s16x5H10x8I",
        bytes.fromhex("d0cf11e0a1b11ae1"),
        62,
        3,
        0xFFFE,
        9,
        6,
        len(own),
        directory,
        0,
        4096,
        end,
        0,
        end,
        0,
    )
    return (
        (header + np.array(own, "<u4").tobytes()).ljust(512, b"\xff")
        + body
        + np.array(table, "<u4").tobytes().ljust(512 * len(own), b"\xff")
    )


def write_oir(path, data, described):
    """uint16 planes in the order depth, channel, 0.5 µm apart from 10 µm. The channels' ids are c0, c1 and so on."""
    depth, channels, height, width = data.shape
    frame = f"<?xml version='1.0'?><f><width>{width}</width><height>{height}</height><depth>2</depth></f>"
    axis = "<axis enable='true'><axis>ZSTACK</axis><startPosition>10</startPosition><step>0.5</step></axis>"
    image = f"<?xml version='1.0'?><lsmimage:i xmlns:lsmimage='l' xmlns='o'>{axis}{described}</lsmimage:i>"
    blocks = [(1, frame.encode()), (0, image.encode())]
    for z, c in np.ndindex(depth, channels):
        name = f"z{z + 1:03}_0_1_c{c}_0".encode()
        blocks += [(3, struct.pack("<3I", 0, 0, len(name)) + name), (4, data[z, c].tobytes())]
    body, index = b"", b"\xff" * 4
    for kind, content in blocks:
        index += struct.pack("<Q", 96 + len(body))
        body += struct.pack("<II", len(content), kind) + content
    header = struct.pack("<32sQQ48x", b"OLYMPUSRAWFORMAT", 96 + len(body) + len(index), 96 + len(body))
    path.write_bytes(header + body + index)
