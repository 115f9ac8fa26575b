import numpy as np
import pytest

import mrftorch as mrf

CENTRES = [(36, 22), (27, 23), (24, 31), (29, 37), (37, 36), (41, 29)]


@pytest.fixture
def tubes_t2_ms(command, reference_data):
    def reconstruct(*overrides):
        folder = reference_data / "scanner-tubes"
        t2 = command(
            *("data=series", f"data.path={folder}/images.mat"),
            *("dictionary=file", f"dictionary.path={folder}/dictionary.mat"),
            *("dictionary.columns=[t1_ms,t2_ms,b1]", *overrides),
        ).image("T2map")
        return [1e3 * np.median(t2[row - 1 : row + 2, column - 1 : column + 2]) for row, column in CENTRES]

    return reconstruct


def test_the_measured_tubes_match_exactly(tubes_t2_ms):
    assert tubes_t2_ms() == pytest.approx([97.9, 72.5, 57.0, 47.6, 27.8, 2092.5], abs=0.06)


def test_undersampled_tubes_come_near_the_reference_scan(tubes_t2_ms):
    assert tubes_t2_ms("sampling.ratio=4")[:4] == pytest.approx([98, 73, 54, 41], rel=0.2)


def test_five_lines_of_python_give_the_commands_maps_of_the_spiral_brain(command, reference_data):
    folder = reference_data / "spiral-brain"
    scan = mrf.io.read_kspace(folder / "scan.npz")
    schedule = mrf.Schedule(**mrf.io.read_schedule(folder / "schedule.csv"), inversion_time=0.02)
    result = mrf.reconstruct(scan, mrf.FISP(schedule))
    outcome = command(
        *(
            "data=kspace",
            f"data.path={folder}/scan.npz",
            "sequence=fisp",
            f"sequence.schedule={folder}/schedule.csv",
        ),
        *(f"data.truth={folder}/truth.npz", "data.truth_unit=s"),
    )
    for name, most in (("t1", 0.0335), ("t2", 0.0667)):
        np.testing.assert_array_equal(outcome.image(f"{name.upper()}map"), result.maps[name])
        assert outcome.metrics[f"{name}_relative"] <= most
    assert outcome.metrics["warnings"] == result.warnings == {}
