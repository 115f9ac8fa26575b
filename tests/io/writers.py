"""Small files in each format, written by the formats' own libraries or from their specifications."""

import h5py
import ismrmrd
import numpy as np
import scipy.io


def complex_noise(*shape, seed=0):
    generator = np.random.default_rng(seed)
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)).astype(np.complex64)


def centred_fft(values, axes):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def write_cfl(path, values):
    sizes = [*values.shape, *[1] * (16 - values.ndim)]
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))} \n# Creator\nBART\n")
    values.astype(np.complex64).ravel(order="F").tofile(path)
    return path


def write_mat73(path, variables):
    """As MATLAB's `save -v7.3`: axes reversed, complex values as a compound, structs as groups."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(node, field, inner)
        elif isinstance(value, list):
            pool = group.file.require_group("#refs#")
            references = [store(pool, f"r{len(pool)}", inner).ref for inner in value]
            node, kind = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([list(value.encode())], "u2").T), "char"
        else:
            values = np.ascontiguousarray(np.atleast_2d(value).T)
            if np.iscomplexobj(values):
                values = values.view([("real", values.real.dtype), ("imag", values.real.dtype)])
            node, kind = group.create_dataset(name, data=values, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def write_arrays(folder, kind, **variables):
    """A file of `kind` npz, mat, mat73 or h5."""
    path = folder / f"{kind}.{kind.removesuffix('73')}"
    if kind == "npz":
        np.savez(path, **variables)
    elif kind == "mat":
        scipy.io.savemat(path, variables)
    elif kind == "mat73":
        write_mat73(path, variables)
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    return path


def acquisition(data, trajectory=None, *, flags=(), counters=None, **header):
    """`data` is (coils, samples). The orientation is axial unless `header` gives another."""
    result = ismrmrd.Acquisition.from_array(
        np.asarray(data, np.complex64), None if trajectory is None else np.asarray(trajectory, np.float32)
    )
    axial = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    for name, value in (axial | header).items():
        setattr(result, name, value)
    for name, value in (counters or {}).items():
        setattr(result.idx, name, value)
    for flag in flags:
        result.set_flag(flag)
    return result


def write_ismrmrd(path, acquisitions, matrix, *, kind="spiral", fov=(200, 200, 5), encoded=None, extra=""):
    """`encoded` is the matrix and field of view of the encoded space, if they differ."""

    def space(tag, sizes, lengths):
        size, length = ("<x>{}</x><y>{}</y><z>{}</z>".format(*(*xyz, 1)) for xyz in (sizes, lengths))
        return f"<{tag}><matrixSize>{size}</matrixSize><fieldOfView_mm>{length}</fieldOfView_mm></{tag}>"

    spaces = space("encodedSpace", *(encoded or (matrix, fov))) + space("reconSpace", matrix, fov)
    dataset = ismrmrd.Dataset(str(path))
    dataset.write_xml_header(
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        f"{spaces}<trajectory>{kind}</trajectory>{extra}</encoding></ismrmrdHeader>"
    )
    dataset.close()
    # In one write, since `append_acquisition` takes milliseconds for each.
    records = np.empty(len(acquisitions), ismrmrd.hdf5.acquisition_dtype)
    for record, item in zip(records, acquisitions, strict=True):
        record["head"] = np.frombuffer(item.getHead(), ismrmrd.hdf5.acquisition_header_dtype)[0]
        record["traj"], record["data"] = item.traj.ravel(), item.data.view(np.float32).ravel()
    with h5py.File(path, "r+") as file:
        file["dataset"].create_dataset("data", data=records, maxshape=(None,), chunks=(1,))
    return path
