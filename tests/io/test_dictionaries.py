import itertools
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from mrftorch.errors import InputError
from mrftorch.io import read_dictionary
from tests.io.writers import complex_noise, write_arrays, write_cfl

ATOMS = complex_noise(5, 8)
T1, T2 = np.array([300.0, 800, 1200, 2000, 4000]), np.array([30.0, 60, 90, 200, 1500])
TABLE = np.column_stack([T1, T2])
COLUMNS = ["t1_ms", "t2_ms"]


def assert_read(dictionary, rows=slice(None)):
    assert_array_equal(dictionary.atoms, ATOMS[rows])
    assert list(dictionary.values) == ["t1", "t2"]
    assert_allclose(dictionary.values["t1"], T1[rows] / 1000, rtol=1e-6)
    assert_allclose(dictionary.values["t2"], T2[rows] / 1000, rtol=1e-6)


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73"])
@pytest.mark.parametrize("atoms", [ATOMS, ATOMS.T], ids=["rows", "columns"])
@pytest.mark.parametrize("table", [TABLE, TABLE.T], ids=["tall", "wide"])
def test_atoms_and_table_are_found_either_way_round(tmp_path, kind, atoms, table):
    assert_read(
        read_dictionary(write_arrays(tmp_path, kind, D=atoms, r=table, fa=np.ones(8)), columns=COLUMNS)
    )


def test_a_vector_for_each_parameter(tmp_path):
    assert_read(read_dictionary(write_arrays(tmp_path, "npz", D=ATOMS, t1_ms=T1, t2_s=T2 / 1000)))
    assert_read(
        read_dictionary(write_arrays(tmp_path, "mat", s={"D": ATOMS, "T1": T1, "T2": T2}), columns=COLUMNS)
    )
    path = write_arrays(tmp_path, "mat73", D=ATOMS, a=T1, b=T2)
    assert_read(read_dictionary(path, columns=COLUMNS, table=["a", "b"]))


def test_table_in_another_file_with_a_skipped_column(tmp_path):
    table = write_cfl(tmp_path / "table.cfl", np.column_stack([T1, 0 * T1, T2]))
    path = write_cfl(tmp_path / "atoms.cfl", ATOMS.T.reshape(1, 1, 1, 1, 1, 8, 5))
    assert_read(read_dictionary(path, columns=["T1_ms", "_", "T2_ms"], table=str(table)))


def test_a_square_matrix_needs_its_axis(tmp_path):
    path = write_arrays(tmp_path, "npz", D=ATOMS[:, :5].T, r=TABLE)
    with pytest.raises(InputError, match=r"dictionary.atom_axis"):
        read_dictionary(path, columns=COLUMNS)
    assert_array_equal(read_dictionary(path, columns=COLUMNS, atom_axis=1).atoms, ATOMS[:, :5])


@pytest.mark.parametrize("empty", [0, np.nan])
def test_atoms_that_were_never_simulated_are_left_out(tmp_path, empty):
    path = write_arrays(
        tmp_path, "npz", D=ATOMS * np.c_[[empty, 1, 1, 1, 1]], r=TABLE * np.c_[[0, 1, 1, 1, 1]]
    )
    assert_read(read_dictionary(path, columns=COLUMNS), slice(1, None))


def test_unit_atoms_get_their_norms_back(tmp_path, caplog):
    norms = np.linalg.norm(ATOMS, axis=1, keepdims=True)
    for variables in ({"D": ATOMS / norms, "dictNorm": norms}, {"D": ATOMS, "norms": norms.T}):
        found = read_dictionary(write_arrays(tmp_path, "mat", r=TABLE, **variables), columns=COLUMNS)
        assert_allclose(found.atoms, ATOMS, rtol=1e-5)
    assert not caplog.text
    read_dictionary(write_arrays(tmp_path, "mat", D=ATOMS / norms, r=TABLE, w=norms), columns=COLUMNS)
    assert "w is not used. If it holds the norms" in caplog.text


def test_coefficients_get_their_basis(tmp_path):
    atoms = complex_noise(5, 3) @ complex_noise(3, 8, seed=1)
    left, _, right = np.linalg.svd(atoms)
    v, u = right[:3].conj().T, np.linalg.svd(atoms.T)[0][:, :3]
    for variables in (
        {"D": atoms @ v, "V": v},
        {"D": atoms @ v, "V": right.conj().T},
        {"D": atoms @ v, "Vh": right[:3]},
        {"D": atoms @ v, "Vh": right},
        {"D": u.conj().T @ atoms.T, "U": u},
        {"D": u.conj().T @ atoms.T, "projection": u.conj().T},
        {"D": atoms, "V": v, "U": left},
    ):
        path = write_arrays(tmp_path, "npz", r=TABLE, **variables)
        found = read_dictionary(path, columns=COLUMNS, atoms="D" if len(variables) > 2 else None)
        assert_allclose(found.decode(found.atoms), atoms, atol=1e-5)


def telling_atoms(*parameters):
    """Atoms of seven frames that start with their own parameters."""
    return np.stack(np.broadcast_arrays(*parameters, *[1.0] * (7 - len(parameters))), -1)


def assert_telling(dictionary, count):
    assert len(dictionary) == count
    for frame, name in enumerate(["t1", "t2", "b1"][: len(dictionary.names)]):
        assert_allclose(
            dictionary.values[name] * (1 if name == "b1" else 1000), dictionary.atoms[:, frame], 1e-6
        )


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_atoms_on_a_grid(tmp_path, order):
    axes = {"t1_ms": T1, "t2_ms": T2[:4], "b1": [0.9, 1.1]}
    mesh = [each.transpose(order) for each in np.meshgrid(*axes.values(), indexing="ij")]
    atoms = telling_atoms(*mesh)
    for stored in (atoms, np.moveaxis(atoms, -1, 0)):
        for parameters in (axes, dict(zip(axes, mesh, strict=True))):
            found = read_dictionary(write_arrays(tmp_path, "npz", D=stored, **parameters))
            assert_telling(found, 40)
            assert found.names == ("t1", "t2", "b1")


def test_a_grid_whose_order_is_unknown_is_refused(tmp_path):
    atoms = telling_atoms(T1, T2[:, None] / 10)
    path = write_arrays(tmp_path, "npz", D=atoms, t1_ms=T1, t2_ms=T2 / 10)
    with pytest.raises(InputError, match=r"equal length.*dictionary.table=\[t1_ms,t2_ms\]"):
        read_dictionary(path)
    assert_telling(read_dictionary(path, columns=COLUMNS[::-1], table=COLUMNS[::-1]), 25)
    with pytest.raises(InputError, match="order of its grid"):
        read_dictionary(write_arrays(tmp_path, "npz", D=atoms.reshape(25, 7), t1_ms=T1, t2_ms=T2 / 10))


@pytest.mark.parametrize("count", [4, 5])
def test_a_table_prevails_over_the_axes_that_made_it(tmp_path, count):
    table = np.array(list(itertools.product(T1, T2[:count] / 10)))
    path = write_arrays(tmp_path, "mat", D=telling_atoms(*table.T), lut=table, T1=T1, T2=T2[:count] / 10)
    assert_telling(read_dictionary(path, columns=COLUMNS), 5 * count)


@pytest.mark.parametrize("compressed", [False, True])
def test_text_and_matlab_objects_are_passed_over(tmp_path, compressed):
    def element(kind, body):
        return struct.pack("<2I", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    # An object of class 17 has three names and then a matrix, here an empty one, in place of a shape.
    names = [element(1, name) for name in (b"saved", b"MCOS", b"datetime")]
    opaque = element(14, b"".join([element(6, struct.pack("<2I", 17, 0)), *names, element(14, b"")]))
    path = tmp_path / "lab.mat"
    scipy.io.savemat(path, {"D": ATOMS, "by": "me", "r": TABLE}, do_compression=compressed)
    path.write_bytes(path.read_bytes()[:128] + opaque + path.read_bytes()[128:])
    assert_read(read_dictionary(path, columns=COLUMNS))


@pytest.mark.parametrize(
    ("variables", "columns", "message"),
    [
        ({}, None, r"holds D \(5, 8\), r \(5, 2\).* dictionary.columns="),
        ({}, ["t1", "t2"], "t1_s or t1_ms"),
        ({}, ["t1_s", "t2_s"], "300 to 4000, which is implausible. Is it t1_ms"),
        ({"r": TABLE / 1000}, COLUMNS, "Is it t1_s"),
        ({}, ["t2_ms", "t1_ms"], "T2 exceeds T1"),
        ({}, ["t1_ms", "t1_s"], "repeated"),
        ({}, ["t1_ms", "b1"], "percent"),
        ({}, [*COLUMNS, "b1"], "no array that could be a table with the 3 columns"),
        ({"r": TABLE[:4]}, COLUMNS, r"It holds D \(5, 8\), r \(4, 2\)"),
        ({"r": TABLE - 30}, COLUMNS, "positive"),
        ({"normalised": ATOMS}, COLUMNS, "Set dictionary.atoms=NAME"),
        ({"D": ATOMS * np.nan}, COLUMNS, "NaN"),
    ],
)
def test_refusals_name_the_cause(tmp_path, variables, columns, message):
    with pytest.raises(InputError, match=message):
        read_dictionary(
            write_arrays(tmp_path, "npz", **{"D": ATOMS, "r": TABLE} | variables), columns=columns
        )


def test_dictionaries_of_labs(reference_data):
    path = reference_data / "user-files/dictionary_v73.mat"
    dictionary = read_dictionary(path, columns=COLUMNS)
    with h5py.File(path) as file:
        assert_allclose(dictionary.atoms, file["dict0"], rtol=1e-6)
        assert_allclose([dictionary.values["t1"], dictionary.values["t2"]], file["idx"][()] / 1000, rtol=1e-6)

    path = reference_data / "scanner-tubes/dictionary.mat"
    dictionary, stored = read_dictionary(path, columns=[*COLUMNS, "b1"]), scipy.io.loadmat(path)
    assert_array_equal(dictionary.atoms, stored["dict"].T)
    assert_allclose(
        np.column_stack(list(dictionary.values.values())), stored["lut"] / [1e3, 1e3, 1], rtol=1e-6
    )
