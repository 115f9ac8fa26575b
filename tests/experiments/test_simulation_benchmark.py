from experiments.benchmarks import simulation


def test_a_missing_peer_is_skipped_and_full_states_are_accurate(monkeypatch):
    monkeypatch.setattr(simulation, "is_installed", lambda module: False)
    rows = simulation.run(atoms=100, frames=140)
    assert [row.note.startswith("skipped") for row in rows if row.method == "blochsim"] == [True] * 3
    errors = [float(row.note.split()[1]) for row in rows if row.method != "blochsim"]
    assert errors[0] > 1e-4 and max(errors[-2:]) < 1e-5
