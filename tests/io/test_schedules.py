import math

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrftorch.errors import InputError
from mrftorch.io import read_schedule
from tests.io.writers import write_arrays

CLEAN = "flip_deg,tr_ms\n5.5,13.574\n60,12.07\n0,14\n"
FLIP, TR = np.array([5.5, 60, 0]), np.array([13.574, 12.07, 14])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def text(tmp_path):
    def write(content, name="schedule.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_clean(found):
    assert set(found) == {"flip", "tr"}
    assert_allclose(found["flip"], np.deg2rad(FLIP), rtol=1e-14)
    assert_allclose(found["tr"], TR / 1000, rtol=1e-14)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("flip_deg", "Flip angle (°)").encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "quoted decimal commas": '"flip_deg","tr_ms"\n"5,5","13,574"\n"60","12,07"\n"0","14"\n',
    "capitals": CLEAN.upper(),
    "camel case": CLEAN.replace("flip_deg,tr_ms", "flipAngleDeg,TRms"),
    "units in brackets": CLEAN.replace("flip_deg,tr_ms", "FA [deg],TR (ms)").replace(",", " "),
    "row of units": CLEAN.replace("flip_deg,tr_ms", "FA,TR\ndeg,ms"),
    "titles": "FISP, 3 T; version 2\nFrames,3\n\n" + CLEAN,
    "blank rows": "\n,\n" + CLEAN.replace("\n", "\n\n,\n"),
    "blank columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "numpy header": "# " + CLEAN.replace(",", " ") + "# 1 2\n",
    "index and notes": ",flip_deg,note,tr_ms\n0,5.5,first,13.574\n1,60,,12.07\n2,0,3,14\n",
    "long notes": 'note,flip_deg,tr_ms\n"a\n1,2",5.5,13.574\n"""b"" 2 # c",60,12.07\n"\x20\n",0,14\n',
    "header of two lines": CLEAN.replace("flip_deg,tr_ms", '"Flip\r\n(deg)","TR\n(ms)"'),
    "inch and ditto marks": 'flip_deg,tr_ms,coil\n5.5,13.574,3"\n60,12.07,"\n0,14,"\n',
    "units in cells": "flip_deg,tr_ms\n5.5°,13.574 ms\n60°,12.07 ms\n0°,14ms\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "exponents": "flip_deg,tr_ms\n5.5E+00,1.3574D1\n+6e1,12.07\n−0,14.\n",
    "microseconds": 'flip_deg,TR (µs)\n5.5,"13,574"\n60,"12,070"\n0,"14,000.0"\n',
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(text, form):
    assert_clean(read_schedule(text(SAVED[form])))


@given(
    st.lists(st.floats(4, 90), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ","), ("|", ".")]),
    st.sampled_from(["{!r}", "{:.3f}", "{:.6e}", "{:.0f}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "My schedule\n\n", "% from MATLAB 2024\n"]),
)
def test_written_numbers_come_back(tmp_path_factory, values, marks, style, encoding, title):
    cells = [style.format(value) for value in values]
    rows = [("flip_deg", "tr_ms"), *((cell.replace(".", marks[1]),) * 2 for cell in cells)]
    path = tmp_path_factory.getbasetemp() / "table.txt"
    path.write_text(title + "\n".join(marks[0].join(row) for row in rows), encoding)
    assert_allclose(read_schedule(path)["tr"] * 1000, [float(cell) for cell in cells], rtol=1e-14)


@pytest.mark.parametrize(
    "content",
    ["5.5\n60\n0", "5,5\r\n60\r\n0\r\n", "FA\n5,5\n60,0\n0,0\n", "5.5 60 0\n", "5.5,60,0", "5.5,\n60,\n0,"],
)
def test_one_file_for_each_quantity(text, tmp_path, content):
    np.save(tmp_path / "tr.npy", TR[None] / 1000)
    assert_clean(read_schedule(flip_deg=text(content, "fa.txt"), tr_s=str(tmp_path / "tr.npy")))


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73", "h5"])
def test_variables_by_name_or_by_setting(tmp_path, kind):
    assert_clean(read_schedule(write_arrays(tmp_path, kind, flip_deg=FLIP, TR_ms=TR)))
    path = write_arrays(tmp_path, kind, a=FLIP, TR=TR)
    assert_clean(read_schedule(path, flip_deg="a", tr_ms="tr"))
    assert_clean(read_schedule(flip_deg=f"{path}:a", tr_ms=path))
    with pytest.raises(InputError, match=r"no unit in its name. For .* set sequence.tr_ms=TR;"):
        read_schedule(path, flip_deg="a")


def test_columns_without_names(text, tmp_path):
    np.save(tmp_path / "table.npy", np.column_stack([FLIP, TR]))
    for path in (text(CLEAN.partition("\n")[2]), tmp_path / "table.npy"):
        assert_clean(read_schedule(path, flip_deg="column0", tr_ms="column1"))
        with pytest.raises(InputError, match=r"holds column0, column1. Set sequence.flip_deg=NAME"):
            read_schedule(path)


def test_integers_do_not_overflow(tmp_path):
    path = write_arrays(
        tmp_path, "mat", flip_deg=np.uint8([90, 180]), tr_ms=np.uint8([10, 250]), te_ms=np.uint8(2)
    )
    found = read_schedule(path, base_tr_ms=16)
    assert_allclose(found["flip"], [math.pi / 2, math.pi])
    assert_allclose(found["tr"], [0.026, 0.266])
    assert_allclose(found["te"], [0.002, 0.002])


def test_settings_override_the_table_and_repeat(text):
    found = read_schedule(text(CLEAN), tr_ms=10, rf_phase_deg=[0, 180])
    assert_allclose(found["tr"], [0.01] * 3)
    assert_allclose(found["rf_phase"], [0, math.pi, 0])
    assert_allclose(read_schedule(text(CLEAN), frames=2)["tr"], TR[:2] / 1000)


def test_an_inversion_as_the_first_entry(text, caplog):
    path = text(CLEAN.replace("5.5,", "180,21\n5.5,"))
    assert_clean(read_schedule(path, skip=1))
    assert_clean(
        read_schedule(flip_deg=f"{path}:flip_deg", tr_ms=text("13.574\n12.07\n14", "tr.txt"), skip=1)
    )
    assert len(read_schedule(path, skip=0)["flip"]) == 4
    assert not caplog.text
    read_schedule(path, frames=3)
    assert "like an inversion" in caplog.text


def test_unknown_columns_are_reported(text, caplog):
    read_schedule(text("flip_deg,tr_ms,echo_ms\n10,12,2\n"))
    assert "echo_ms" in caplog.text


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("flip_deg,tr_ms\n", {}, "no rows of numbers"),
        (CLEAN.replace("5.5", "NaN"), {}, "line 2, column flip_deg: 'NaN' is not a finite"),
        (CLEAN.replace("5.5", "#N/A"), {}, "line 2"),
        (CLEAN.replace("5.5", ""), {}, "line 2, column flip_deg: a value is missing"),
        (CLEAN.replace("60", "6O"), {}, "line 3"),
        (CLEAN.replace("60", "1e999"), {}, "line 3"),
        (CLEAN.replace("12.07", "0.012 s"), {}, "line 3"),
        ('flip_deg,note\n10,"a\nb"\nx,\n20,\n', {}, "line 4"),
        (CLEAN, {"skip": 3}, "sequence.skip is 3"),
        (CLEAN + "Total,39.644\n", {}, "line 5"),
        (CLEAN[:-3], {}, "differ in length"),
        (CLEAN.replace(".", ","), {}, "line 2 has more values than the header"),
        ("flip_deg;tr_ms\n90;830\n90;1.750\n", {}, "could be decimal or group thousands"),
        (CLEAN.encode("utf-16")[:-1], {}, "truncated"),
        (b"PK\x03\x04\x14", {}, "workbook"),
        ("flip_deg,FA (rad)\n10,0.2\n", {}, "Several columns could be flip"),
        (CLEAN.replace("tr_ms", "tr_s"), {}, "implausible for tr_s. If it is in ms"),
        ("flip_deg,tr_ms\n10,0.012\n", {}, "implausible for tr_ms. If it is in s"),
        ("flip_deg,tr_ms\n10,12000\n", {}, "microseconds"),
        ("flip_deg,tr_ms\n10,0\n", {}, "sequence.base_tr_ms"),
        ("flip_deg\n0.1\n1.2\n", {}, "sequence.flip_rad"),
        (CLEAN.replace("deg", "rad"), {}, "give it as flip_deg"),
        (CLEAN, {"rf_phase_deg": [0, 3.1416]}, "rf_phase_rad"),
        (CLEAN, {"rf_phase_rad": [0, 180]}, "rf_phase_deg"),
        (CLEAN, {"te_ms": 13}, "exceeds TR .* at frame 1"),
        (CLEAN, {"te_ms": math.nan}, "sequence.te_ms must be a finite"),
        (CLEAN, {"tr_s": "tr_ms"}, "is in ms by its name"),
        (CLEAN, {"tr_ms": 10, "tr_s": 0.01}, "only one of"),
        (CLEAN, {"te_ms": "echo"}, "The columns are flip_deg, tr_ms"),
        (CLEAN, {"te_ms": "echo.txt"}, "sequence.te_ms: there is no file"),
        (CLEAN, {"nominal_flip_deg": 70}, "no fractions"),
        (CLEAN, {"frames": 4}, "sequence.frames is 4, but there are only 3"),
    ],
)
def test_refusals_name_the_cause(text, content, settings, message):
    with pytest.raises(InputError, match=message):
        read_schedule(text(content), **settings)


@pytest.mark.parametrize("first", ["nan", "5.5x", "about 5.5", "#VALUE!"])
def test_a_bad_first_value_is_not_taken_for_a_header(text, first):
    with pytest.raises(InputError, match="line 1"):
        read_schedule(flip_deg=text(f"{first}\n60\n10\n"))


def test_text_files_of_labs(reference_data):
    folder = reference_data / "user-files"
    found = read_schedule(flip_deg=folder / "jiang_fa.txt", tr_ms=folder / "jiang_tr.txt")
    assert_allclose(found["flip"], np.deg2rad(np.loadtxt(folder / "jiang_fa.txt")))
    assert_allclose(found["tr"], np.loadtxt(folder / "jiang_tr.txt") / 1000)

    found = read_schedule(flip_deg=folder / "cardiac_fa.txt", tr_ms=10)
    assert_allclose(found["flip"], np.deg2rad(np.loadtxt(folder / "cardiac_fa.txt")))
    assert found["tr"].shape == (15 * 47,)

    path = folder / "relative_schedule.csv"
    flip, phase, tr, te = np.loadtxt(path, delimiter=",", skiprows=1).T
    found = read_schedule(path, nominal_flip_deg=70, base_tr_ms=16, base_te_ms=3.3)
    assert_allclose(found["flip"], np.deg2rad(70 * flip))
    assert_allclose(found["rf_phase"], np.deg2rad(phase))
    assert_allclose(found["tr"], (16 + tr) / 1000)
    assert_allclose(found["te"], (3.3 + te) / 1000)
    with pytest.raises(InputError, match=r"relative to a nominal value. Set sequence.base_te_ms"):
        read_schedule(path, nominal_flip_deg=70, base_tr_ms=16)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("user-files/fatr.mat", {"flip_deg": "fa", "tr_ms": "tr"}),
        ("user-files/signed_radians.mat", {"flip_rad": "RFpulses", "tr_ms": "TR"}),
        ("raw/koma_schedule.mat", {"flip_deg": "FA", "tr_ms": "TR", "te_ms": "TE", "rf_phase_deg": "PH"}),
    ],
)
def test_matlab_files_of_labs(reference_data, name, settings):
    found, stored = read_schedule(reference_data / name, **settings), scipy.io.loadmat(reference_data / name)
    for key, variable in settings.items():
        quantity, _, unit = key.rpartition("_")
        factor = {"deg": math.pi / 180, "rad": 1.0, "ms": 1e-3}[unit]
        assert_allclose(found[quantity], stored[variable][:, 0] * factor)
