import json

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mrftorch as mrf
from mrftorch.io import load_network, save_network
from mrftorch.io.checkpoint import TrainingState, load_training_state
from tests.nn.problems import (
    FRAMES,
    RANK,
    small_dictionary,
    small_model,
    small_network,
    small_operator,
    small_scan,
)


@pytest.fixture
def file(tmp_path):
    save_network(tmp_path / "network.npz", small_network())
    return tmp_path / "network.npz"


def rewrite(file, header=(), **arrays):
    with np.load(file) as stored:
        content = dict(stored) | arrays
    content["header"] = json.dumps(json.loads(str(content["header"])) | dict(header))
    np.savez(file, **content)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("refine", ["tangent", "gauss_newton", "none"])
def test_a_loaded_network_gives_the_same_maps(tmp_path, refine, dtype):
    network, operator = small_network(small_dictionary(dtype=dtype)).to(dtype), small_operator()
    network.project.epsilon = 0.3
    network.log_step.data += 0.1 * torch.randn(3, dtype=dtype)
    if refine != "tangent":
        network.refine = (
            None if refine == "none" else mrf.GaussNewton(network.project.dictionary, iterations=1)
        )
    save_network(tmp_path / "network", network)
    loaded, kspace = load_network(tmp_path / "network", small_model()), small_scan(operator, dtype=dtype)
    torch.testing.assert_close(loaded(kspace, operator).maps, network(kspace, operator).maps)
    assert (loaded.training, loaded.project.epsilon) == (False, 0.3)


def test_a_prior_of_ones_own_must_be_given(file):
    def own(size=3):
        return torch.nn.Conv2d(RANK, RANK, size, padding="same", dtype=torch.complex64)

    network = small_network()
    network.prior = own()
    save_network(file, network)
    assert torch.equal(load_network(file, small_model(), prior=own()).prior.weight, network.prior.weight)
    with pytest.raises(mrf.InputError, match="module of your own"):
        load_network(file, small_model())
    with pytest.raises(mrf.InputError, match=r"do not fit.*prior\.weight"):
        load_network(file, small_model(), prior=own(5))


def test_the_state_of_a_training_comes_back(file):
    with pytest.raises(mrf.InputError, match="cannot be resumed"):
        load_training_state(file)
    save_network(file, small_network(), training=TrainingState({"step": 7}, {"0/mean": torch.arange(3.0)}))
    notes, tensors = load_training_state(file)
    assert (notes, tensors["0/mean"].tolist()) == ({"step": 7}, [0, 1, 2])


def test_another_sequence_is_refused(file):
    flip = small_model().schedule.flip
    with pytest.raises(mrf.InputError, match=f"trained on {FRAMES} frames, but this schedule has 11"):
        load_network(file, small_model(flip[:-1]))
    without_inversion = mrf.FISP(mrf.Schedule(flip, tr=0.06, te=0.02))
    for model in (small_model(1.01 * flip), mrf.BalancedSSFP(small_model().schedule), without_inversion):
        with pytest.raises(mrf.InputError, match="another schedule"):
            load_network(file, model)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.unlink(), "No such file"),
        (lambda file: file.write_bytes(b""), "damaged"),
        (lambda file: torch.save({"weights": 1}, file), "no mrftorch network"),
        (lambda file: rewrite(file, {"version": 3}), "newer mrftorch"),
        (lambda file: rewrite(file, {"format": "mrftorch-dictionary"}), "mrftorch-dictionary"),
        (lambda file: rewrite(file, atoms=np.array([{}], dtype=object)), "damaged"),
        (lambda file: rewrite(file, **{"weights/momentum": np.full(3, np.nan)}), "momentum holds NaN"),
    ],
)
def test_a_bad_file_is_named(file, spoil, message):
    spoil(file)
    with pytest.raises(mrf.InputError, match=message) as caught:
        load_network(file, small_model())
    assert str(file) in str(caught.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_refused_or_changes_nothing(file, where, truncate):
    content = bytearray(file.read_bytes())
    position, damaged = int(where * len(content)), file.with_name("damaged.npz")
    content[position] ^= 0x55
    damaged.write_bytes(content[:position] if truncate else content)
    try:
        loaded = load_network(damaged, small_model())
    except mrf.InputError:
        return
    torch.testing.assert_close(
        loaded.state_dict(), load_network(file, small_model()).state_dict(), rtol=0, atol=0
    )
