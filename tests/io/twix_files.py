"""Small Siemens raw data files of software VD and later, written from the layout of the format."""

import struct

import numpy as np

NOISE, LAST, SYNC = 1 << 25, 1 << 11, 1 << 5
_COUNTERS = ("line", "average", "slice", "partition", "echo", "phase", "repetition", "set", "segment")


def readout(data, *, flags=0, stamp=0, position=(0, 0, 0), centre_line=0, **counters):
    """`data` is (coils, samples). The slice is transverse."""
    data = np.asarray(data, np.complex64)
    coils, samples = data.shape
    header = bytearray(192)
    struct.pack_into("<I8xI", header, 0, 192 + coils * (32 + 8 * samples), stamp)
    struct.pack_into(
        "<QHH9H", header, 40, flags, samples, coils, *(counters.get(name, 0) for name in _COUNTERS)
    )
    struct.pack_into("<H10xH2x7f", header, 84, samples // 2, centre_line, *position, 0.5**0.5, 0, 0, 0.5**0.5)
    return bytes(header) + b"".join(bytes(32) + row.tobytes() for row in data)


def measurement(readouts, *, matrix=16, signature=None):
    protocol = {
        "tSequenceFileName": '"%CustomerSeq%\\pulseq"' if signature is not None else '"%SiemensSeq%\\gre"',
        "sRXSPEC.alDwellTime[0]": 10000,
        "sKSpace.lBaseResolution": matrix,
        "sKSpace.lPhaseEncodingLines": matrix,
        "sKSpace.lPartitions": 64,
        "sKSpace.ucDimension": 2,
        "sSliceArray.asSlice[0].dThickness": 5.0,
        "sSliceArray.asSlice[0].dPhaseFOV": 200.0,
        "sSliceArray.asSlice[0].dReadoutFOV": 200.0,
    }
    lines = "".join(f"{name} = {value}\n" for name, value in protocol.items())
    buffers = {
        "Config": '<ParamString."tPatientName">  { "Roe^Jane"  }\n<ParamString."PatientID">  { "007123"  }\n',
        "Dicom": f'<ParamString."tSequenceVariant">  {{ "{signature or "SK"}"  }}\n',
        "Meas": '<ParamDouble."flReadoutOSFactor">  { <Precision> 6  2.000000  }\n',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###\n",
    }
    text = b"".join(
        f"{name}\0".encode() + struct.pack("<I", len(body)) + body.encode() for name, body in buffers.items()
    )
    end = struct.pack("<I36xQ", 352, 1).ljust(352, b"\0")
    return struct.pack("<II", 8 + len(text), len(buffers)) + text + b"".join(readouts) + end


def write_twix(path, *measurements):
    table, offset = struct.pack("<II", 0, len(measurements)), 10240
    for each in measurements:
        table += struct.pack("<IIQQ128x", 1, 1, offset, len(each))
        offset += len(each)
    path.write_bytes(table.ljust(10240, b"\0") + b"".join(measurements))
    return path
