"""Tiny files in formats that no library writes."""

import datetime
import struct

import numpy as np

NIHON_KOHDEN_NAMES = ["FP1", "FP2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "F7", "F8", "T3", "T4", "T5", "T6"]
_NIHON_KOHDEN_UV = 6399.902 / 65535
_VERSION = b"EEG-1100C V01.00"
START = datetime.datetime(2020, 2, 3, 10)


def write_nihon_kohden(path, blocks, sfreq=200, log=()):
    """`blocks` are (seconds after `START`, `[16, samples]` microvolts); `log` has (stored second, text)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = bytearray(0x17FE)
    content[:16] = content[0x81:0x91] = _VERSION
    content[0x91:0x96] = struct.pack("<BI", 1, 0x400)
    content[0x400 + 17] = len(blocks)
    for place, (start_s, data) in enumerate(blocks):
        struct.pack_into("<I", content, 0x400 + 18 + 20 * place, len(content))
        date = bytes.fromhex(f"{START + datetime.timedelta(seconds=start_s):%y%m%d%H%M%S}")
        content += (
            b"\1".ljust(0x14, b"\0") + date + struct.pack("<HI6xB", sfreq, data.shape[1] * 10 // sfreq, len(data))
        )
        content += b"".join(bytes([number]).ljust(10, b"\0") for number in range(len(data)))
        counts = np.vstack([data / _NIHON_KOHDEN_UV, data[:1] * 0]).round() + 0x8000
        content += counts.T.astype("<u2").tobytes()
    path.write_bytes(content)
    path.with_suffix(".21E").write_text("[ELECTRODE]\n")
    path.with_suffix(".PNT").write_bytes(_VERSION.ljust(0x40, b"\0") + f"{START:%Y%m%d%H%M%S}".encode())
    entries = b"".join((text.encode().ljust(20, b"\0") + b"0000%02d" % at).ljust(45, b"\0") for at, text in log)
    head = (_VERSION.ljust(0x91, b"\0") + struct.pack("<BI", 1, 0x400)).ljust(0x400, b"\0")
    path.with_suffix(".LOG").write_bytes(head + b"\0" + _VERSION + bytes([0, len(log), 0]) + entries)
    return path


def write_persyst(path, data, names, patient="", more=""):
    """At 100 Hz."""
    (data * 10).round().astype("<i2").T.tofile(path.with_suffix(".dat"))
    channels = "".join(f"{name}-Ref={number}\n" for number, name in enumerate(names, 1))
    path.write_text(
        f"[FileInfo]\nFile=D:\\eeg\\{path.stem}.dat\nFileType=Interleaved\nSamplingRate=100\nHeaderLength=0\n"
        f"Calibration=0.1\nWaveformCount={len(names)}\nDataType=0\n[Patient]\n{patient}[ChannelMap]\n{channels}{more}"
    )
    return path


def write_neuroscan(path, data, names, events):
    """At 100 Hz. An event is (sample, the code of its upper flags)."""
    data_at = 900 + 75 * len(names)
    samples = data.round().astype("<i2").T.tobytes()
    content = bytearray(data_at)
    content[:11] = b"Version 3.0"
    content[225:243] = b"01/01/20\0\x0010:00:00"
    struct.pack_into("<H", content, 370, len(names))
    struct.pack_into("<H", content, 376, 100)
    struct.pack_into("<i", content, 864, data.shape[1])
    struct.pack_into("<ifi", content, 886, data_at + len(samples), 0, 1)
    for at, name in enumerate(names):
        place = 900 + 75 * at
        content[place : place + len(name)] = name.encode()
        struct.pack_into("<ff", content, place + 19, at, at % 2)
        struct.pack_into("<f", content, place + 59, 204.8)
        struct.pack_into("<f", content, place + 71, 1)
    table = b"".join(struct.pack("<HBBi", 0, 0, code << 4, data_at + at * 2 * len(names)) for at, code in events)
    path.write_bytes(content + samples + struct.pack("<Bii", 1, len(table), 0) + table)
    return path
