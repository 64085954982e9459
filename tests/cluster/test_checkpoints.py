"""Checkpoints that pass between one machine and a cluster, and between clusters of different sizes."""

import pytest

import stratdsl
from stratdsl import StratWarning
from stratdsl.runtime.checkpoints import checkpoint_file, checkpointing
from tests.cluster.support import GAUSSIAN, GRID, assert_same_optimum
from tests.support import solve


@pytest.fixture(autouse=True)
def always(monkeypatch):
    monkeypatch.setattr(checkpointing, "INTERVAL", 0)
    monkeypatch.setattr(checkpointing, "PATIENCE", 0)


def test_from_one_machine_to_a_cluster_and_back(client, files, tmp_path):
    text, path = GAUSSIAN + "prepare standardize([x, y, z])\ncoupling l1()\n", tmp_path / "checkpoint"
    whole = solve(text, files)
    third = whole.iterations // 3
    solve(text, files, checkpoint=path, max_iterations=third)
    solve(text, files, checkpoint=path, max_iterations=third, scheduler=client)
    header = checkpoint_file.read_header(str(path))
    assert (header["shards"], header["iteration"]) == (2, 2 * third)
    fit = solve(text, files, checkpoint=path)
    assert_same_optimum(fit, whole)
    assert fit._record.history[0, 1] < whole._record.history[third, 1]


def test_em_on_a_cluster_is_resumed_here(client, frame, tmp_path):
    text, path = GRID + "loss student([x, y, z], df = 5)", tmp_path / "checkpoint"
    first = solve(text, frame, checkpoint=path, scheduler=client, tol=1e-3)
    fit = solve(text, frame, checkpoint=path)
    assert first.status == fit.status == "stationary"
    assert fit._record.history[0, 2] == pytest.approx(first.objective, abs=1e-3 * fit._record.scale)


def test_a_lost_worker_costs_only_the_iterations_since_the_checkpoint(client, processes, frame, tmp_path, monkeypatch):
    model = stratdsl.parse(f'{GAUSSIAN}regularize mishap("dawdle", "{tmp_path / "marker"}")')
    keep, saved = checkpointing.Checkpointer.keep, []

    def keep_and_kill(self, parts):
        keep(self, parts)
        if not saved:
            victim = next(worker for worker in processes.workers if worker.poll() is None)
            victim.kill()
            victim.wait()
        saved.append(parts[0].iteration)

    monkeypatch.setattr(checkpointing.Checkpointer, "keep", keep_and_kill)
    with pytest.warns(StratWarning, match="the cluster lost 1 worker"):
        fit = model.solve(frame, scheduler=client, checkpoint=tmp_path / "checkpoint")
    whole = model.solve(frame)
    assert_same_optimum(fit, whole)
    assert saved[-1] == saved[0] + fit.iterations
    assert fit._record.history[0, 1] < whole._record.history[0, 1] / 2
