"""A reader and a writer of saved files, which follow docs/saving.md and use none of psidx."""

import struct
import zlib

import numpy as np

MAGIC = b"\x89PSIDX\r\n"
DTYPES = {1: "<f8", 2: "<i8", 3: "u1"}


def unpack(data, version=5):
    assert struct.unpack_from("<8sIQ", data) == (MAGIC, version, len(data))
    assert data[-4:] == struct.pack("<I", zlib.crc32(data[:-4]))
    records, at = {}, 20
    while at < len(data) - 4:
        (length,) = struct.unpack_from("<H", data, at)
        name, kind, rows, cols = struct.unpack_from(f"<{length}sBQQ", data, at + 2)
        values = np.frombuffer(data, DTYPES[kind], rows * cols, at + 19 + length)
        records[name.decode()] = values.tobytes() if kind == 3 else values.reshape(rows, cols)
        at += 19 + length + values.nbytes
    return records


def record(name, value, shape=None):
    if isinstance(value, bytes):
        kind, value = 3, np.frombuffer(value, "u1")
    else:
        kind = 1 if np.asarray(value).dtype.kind == "f" else 2
    value = np.atleast_2d(value).astype(DTYPES[kind])
    header = struct.pack(f"<H{len(name)}sBQQ", len(name), name.encode(), kind, *(shape or value.shape))
    return header + value.tobytes()


def pack(records, extra=b"", version=5):
    body = b"".join(record(*item) for item in records.items() if item[1] is not None) + extra
    data = struct.pack("<8sIQ", MAGIC, version, len(body) + 24) + body
    return data + struct.pack("<I", zlib.crc32(data))
