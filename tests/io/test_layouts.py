"""One scan in many layouts, orders, units and orientations gives the same maps, or the cause is named."""

from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

import mrftorch as mrf
from mrftorch.io import Scan, read_dictionary, read_ismrmrd, read_kspace, read_map
from tests.io.writers import acquisition, write_arrays, write_ismrmrd

FRAMES, ARMS, SAMPLES, SHAPE, FOV_MM = 30, 5, 90, (10, 12), (200, 180)
T1_MS, T2_MS = np.array([300.0, 600, 1100, 2000]), np.array([30.0, 70, 160])
ORDER = 2 * np.arange(FRAMES) % ARMS
UNITS = {
    "cycles_per_voxel": 1,
    "radians_per_voxel": 2 * np.pi,
    "cycles_per_fov": np.array(SHAPE),
    "cycles_per_m": 1e3 * np.array(SHAPE) / FOV_MM,
}
X, Y = np.indices(SHAPE)
TISSUE = (X > 3) + 4 * (Y > 4) + 3 * (X + Y > 14)  # an atom's number
MASK = (X > 0) & (X < 8) & (Y > 2) & (Y < 11)
TURNS = np.linspace(0, 1, SAMPLES)
SPIRAL = 0.49 * TURNS * np.exp(2j * np.pi * (3 * TURNS + np.arange(ARMS)[:, None] / ARMS))
POINTS = np.stack([SPIRAL.real, SPIRAL.imag], -1)


@pytest.fixture(scope="module")
def original():
    """The atoms, their k-space by the plain Fourier sum, and the maps from values that no file held."""
    flip = 0.2 + torch.linspace(0, 7, FRAMES).sin().abs()
    model = mrf.FISP(mrf.Schedule(flip, tr=0.04, te=0.002, inversion_time=0.02))
    t1, t2 = (torch.tensor(each.ravel() / 1e3).float() for each in np.meshgrid(T1_MS, T2_MS, indexing="ij"))
    dictionary = mrf.Dictionary.simulate(model, t1=t1, t2=t2)
    atoms = dictionary.atoms.numpy()
    coils = np.stack([np.cos(X / 9), np.sin(X / 9) * np.exp(0.1j * Y)])
    waves = np.exp(-2j * np.pi * np.einsum("fsd,dxy->fsxy", POINTS[ORDER], [X - 5, Y - 6]))
    kspace = np.einsum("fsxy,cxy,xyf->fcs", waves, coils * MASK, atoms[TISSUE]).astype(np.complex64) / 11
    scan = Scan(torch.tensor(kspace), SHAPE, torch.tensor(POINTS[ORDER]).float(), mask=torch.tensor(MASK))
    maps = mrf.reconstruct(scan, dictionary).maps
    assert np.mean((maps["t1"] == t1[TISSUE]).numpy()[MASK]) > 0.9
    return atoms, kspace, maps


def shuffled(generator, values, names):
    """`values` with the axes in another order, and their names. Only the ends may hold components."""
    order = list(generator.permutation(len(names) - ("components" in names)))
    if "components" in names:
        order.insert(generator.choice([0, len(order)]), len(order))
    return values.transpose(order), [names[axis] for axis in order]


def as_arrays(generator, folder, kspace, points):
    kspace, axes = shuffled(generator, kspace, ["frames", "coils", "samples"])
    settings, form = {"axes": axes}, generator.choice(["frames", "interleaves", "flat"])
    if form == "interleaves":
        settings["arm_order"] = (ORDER[:ARMS] + generator.integers(2)).tolist()
    points = points if form == "interleaves" else points[ORDER]
    names = ["samples"] if form == "flat" else [str(form), "samples"]
    points = points.reshape(-1, 2) if form == "flat" else points
    style = generator.choice(["plain", "weights", "complex", "apart"])
    if style in ("plain", "weights"):
        points = np.concatenate([points, np.abs(points[..., : int(style == "weights")])], -1)
        points, names = shuffled(generator, points, [*names, "components"])
    else:
        points, names = shuffled(generator, points @ [1, 1j], names)
    if form != "flat":
        settings["trajectory_axes"] = names
    stored = {"kx": points.real, "ky": points.imag} if style == "apart" else {"traj": points}
    kind = generator.choice(["npz", "mat", "mat73", "h5"])
    path = write_arrays(folder, kind, ksp=kspace, shape=SHAPE, **stored)
    np.save(folder / "mask.npy", np.where(MASK, 1, generator.choice([0, np.nan])))
    return (lambda **told: read_kspace(path, frames=FRAMES, fov_mm=FOV_MM, **told)), settings, "mask.npy"


def as_ismrmrd(generator, folder, kspace, points):
    counter = str(generator.choice(["repetition", "contrast", "set", "segment", "kspace_encode_step_2"]))
    directions, centre = np.linalg.qr(generator.normal(size=(3, 3)))[0], generator.normal(0, 40, 3)
    geometry = dict(zip(["read_dir", "phase_dir", "slice_dir"], map(tuple, directions), strict=True))
    readouts = [
        acquisition(
            kspace[frame],
            points[ORDER[frame]],
            counters={counter: frame, "kspace_encode_step_1": ORDER[frame]},
            position=tuple(centre),
            **geometry,
        )
        for frame in generator.permutation(FRAMES)
    ]
    readouts.insert(generator.integers(FRAMES), acquisition(kspace[0], flags=[ismrmrd.ACQ_IS_DUMMYSCAN_DATA]))
    kind = generator.choice(["spiral", "cartesian", "other"])
    path = write_ismrmrd(folder / "scan.h5", readouts, SHAPE, kind=kind, fov=(*FOV_MM, 5))
    # The mask has voxels of a third the size, in any order. ISMRMRD is in LPS, and NIfTI in RAS.
    affine, steps = np.eye(4), directions.T * [20, 15, 5]
    affine[:3] = np.c_[steps / 3, centre - steps @ [5 + 1 / 3, 6 + 1 / 3, 1 / 3]] * [[-1], [-1], [1]]
    mask = nibabel.Nifti1Image(np.kron(MASK[..., None], np.ones((3, 3, 3))), affine)
    turn = np.c_[generator.permutation(3), generator.choice([-1, 1], 3)]
    nibabel.save(mask.as_reoriented(turn), folder / "mask.nii")
    return (lambda **told: read_ismrmrd(path, frames=FRAMES, **told)), {"frame_counter": counter}, "mask.nii"


def saved_dictionary(generator, folder, atoms):
    unit, factor = [("ms", 1), ("s", 1e-3)][generator.integers(2)]
    variables = {"T1": T1_MS * factor, "T2": T2_MS * factor}
    if generator.random() < 0.5:
        variables["norm"] = np.linalg.norm(atoms, axis=1)
        atoms = atoms / variables["norm"][:, None]
    if generator.random() < 0.5:
        atoms = atoms.reshape(len(T1_MS), len(T2_MS), FRAMES)
    else:
        variables["lut"] = np.stack(np.meshgrid(*list(variables.values())[:2], indexing="ij"), -1).reshape(
            -1, 2
        )
    atoms = np.moveaxis(atoms, -1, generator.choice([0, -1]))
    (folder / "lab").mkdir()
    path = write_arrays(folder / "lab", generator.choice(["npz", "mat"]), D=atoms, **variables)
    return read_dictionary(path, columns=[f"t1_{unit}", f"t2_{unit}"])


@pytest.mark.parametrize("seed", range(40))
def test_every_way_to_save_a_scan(original, tmp_path, caplog, seed):
    atoms, kspace, expected = original
    generator = np.random.default_rng(seed)
    unit = str(generator.choice(list(UNITS)))
    save = as_ismrmrd if seed % 3 == 0 else as_arrays
    read, settings, mask = save(generator, tmp_path, kspace, POINTS * UNITS[unit])
    settings["trajectory_unit"] = unit
    told = {name: value for name, value in settings.items() if generator.random() < 0.3}
    # As a user would, give each setting that a refusal or a warning asks for, until there is none.
    while True:
        if "trajectory_axes" in told and "arm_order" in settings:
            told["arm_order"] = settings["arm_order"]  # alone, the first says that the arms take turns
        caplog.clear()
        try:
            scan, said = read(**told), caplog.text
        except mrf.InputError as error:
            said = str(error)
        if not said:
            break
        asked = {
            name: value for name, value in settings.items() if f"data.{name}" in said and name not in told
        }
        assert asked, said
        told |= asked
    scan = replace(scan, mask=read_map(tmp_path / mask, like=scan, setting="data.mask") != 0)
    maps = mrf.reconstruct(scan, saved_dictionary(generator, tmp_path, atoms)).maps
    torch.testing.assert_close(maps, expected, rtol=1e-2, atol=1e-3)
