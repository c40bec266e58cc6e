"""Devices and launchers. GPUs are mocked; the processes are real wherever a CPU can stand in."""

import os
import re
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from forked import Forked
from helpers import ROOT, TINY, flags, free_port, run_ictal
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.utilities import rank_zero_only

import ictal
from ictal.training import devices
from ictal.training.datamodule import worker_options
from ictal.training.trainer import make_trainer, run_training
from ictal.transforms.base import has_cupy_gpu
from ictal.transforms.planes import choose_engine

SBATCH = {"SLURM_JOB_ID": 77, "SLURM_JOB_NAME": "job", "SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_NODEID": 0}


def srun(tasks, rank, nodes=1, **more):
    per_node = tasks // nodes
    step = {"SLURM_NTASKS": tasks, "SLURM_STEP_NUM_TASKS": tasks, "SLURM_STEP_NUM_NODES": nodes}
    place = {"SLURM_PROCID": rank, "SLURM_LOCALID": rank % per_node, "SLURM_NODEID": rank // per_node}
    return SBATCH | step | place | {"SLURM_NODELIST": "node[07-08]"} | more


def torchrun(rank, nodes=1):
    variables = {"WORLD_SIZE": 4 * nodes, "LOCAL_WORLD_SIZE": 4, "RANK": rank, "LOCAL_RANK": rank % 4}
    return variables | {"GROUP_RANK": rank // 4, "TORCHELASTIC_RUN_ID": "run"}


@pytest.fixture
def machine(monkeypatch):
    # A Trainer stores its rank here for the whole process, and other ranks' loggers write nothing.
    monkeypatch.setattr(rank_zero_only, "rank", 0)

    def pretend(gpus, variables=(), capability=8, **trainer):
        for name, value in dict(variables).items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda *_: capability >= 8)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (capability, 0))
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Some GPU")
        monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: gpus > 0))
        return ictal.load_config("detection", {f"trainer.{key}": value for key, value in trainer.items()})

    return pretend


@pytest.mark.parametrize(
    ("gpus", "variables", "asked", "expected"),  # processes, this one's rank, and its GPU
    [
        (1, {}, None, (1, 0, 0)),
        (4, {}, None, (1, 0, 0)),
        (4, {}, 4, (4, 0, 0)),
        (4, {}, "2,3", (2, 0, 2)),
        (4, torchrun(2), None, (4, 2, 2)),
        (4, torchrun(5, nodes=2), None, (8, 5, 1)),
        (1, SBATCH | {"SLURM_NTASKS": 8}, None, (1, 0, 0)),
        (4, SBATCH | {"SLURM_NTASKS": 1}, 4, (4, 0, 0)),
        (4, srun(1, 0), 4, (4, 0, 0)),
        (4, srun(4, 3), None, (4, 3, 3)),
        (4, srun(4, 3), 4, (4, 3, 3)),
        (1, srun(4, 3, SLURM_GPUS_PER_TASK=1, SLURM_NTASKS_PER_NODE=4), None, (4, 3, 0)),
        (4, srun(4, 0, SLURM_JOB_NAME="bash", SLURM_PTY_PORT=4711), None, (1, 0, 0)),
        (4, srun(8, 6, nodes=2), None, (8, 6, 2)),
        (4, srun(2, 1, nodes=2) | torchrun(5, nodes=2), None, (8, 5, 1)),
    ],
)
def test_every_usual_launch_gets_its_processes_and_gpus(machine, tmp_path, gpus, variables, asked, expected):
    config = machine(gpus, variables, **({"devices": asked} if asked else {}))
    trainer, chosen = make_trainer(config, tmp_path), devices.choose_hardware(config)
    assert (trainer.world_size, trainer.global_rank, trainer.strategy.root_device.index) == expected
    assert (chosen.processes, chosen.device, chosen.shares_gpu) == (expected[0], trainer.strategy.root_device, False)


def test_tasks_on_several_nodes_meet_on_the_first(machine, tmp_path):
    cluster = make_trainer(machine(4, srun(8, 6, nodes=2)), tmp_path).strategy.cluster_environment
    assert cluster.main_address == "node07" and cluster.creates_processes_externally


def test_the_plan_names_device_precision_and_processes(machine):
    assert devices.choose_hardware(machine(2, devices=2)).describe() == "Some GPU (cuda:0), bf16-mixed, 2 processes"
    assert devices.choose_hardware(machine(1, capability=7)).precision == "16-mixed"
    with pytest.raises(ictal.IctalError, match="sees 1 GPU"):
        devices.choose_hardware(machine(1, devices=4))


def test_a_gpu_that_torch_cannot_use_is_pointed_out(machine, monkeypatch, cohort, caplog):
    monkeypatch.setattr(devices.shutil, "which", lambda name: name == "nvidia-smi")
    assert ictal.evaluate(machine(0), cohort, dry_run=True)["device"].startswith("CPU")
    assert "nvidia-smi is here, but torch sees no GPU" in caplog.text


@pytest.mark.parametrize("problem", [None, "aten::_fft_r2c is not implemented"])
def test_apples_gpu_is_used_where_it_works(machine, monkeypatch, problem):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_mps_problem", lambda: problem)
    chosen = devices.choose_hardware(machine(0))
    assert (chosen.device.type, chosen.note) == (
        ("cpu", f"Apple's GPU is not used: {problem}.") if problem else ("mps", None)
    )


@pytest.mark.parametrize("works", [True, False])
def test_ssqueezepy_is_the_engine_on_a_gpu_unless_cupy_is_broken(machine, monkeypatch, tmp_path, caplog, works):
    (tmp_path / "cupy.py").write_text("from numpy import ones" if works else "raise ImportError('libcudart.so.13')")
    monkeypatch.syspath_prepend(tmp_path)
    has_cupy_gpu.cache_clear()
    try:
        assert choose_engine(machine(1).transform, torch.device("cuda")) == ("ssqueezepy" if works else "torch")
        assert ("libcudart.so.13), so torch computes" in caplog.text) != works
    finally:
        has_cupy_gpu.cache_clear()
        sys.modules.pop("cupy", None)


def two_process_words(cohort, out):
    return [
        "evaluate",
        "--data",
        cohort,
        "--folds=2",
        "--fold=0",
        "--out",
        out,
        "--trainer.accelerator=cpu",
        "--trainer.precision=32-true",
        *flags(TINY),
    ]


def loopback():
    return {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}


def as_tasks(*words_by_rank):
    """Two real processes with srun's variables, once they have ended."""
    address = loopback()
    tasks = [Forked(*words, variables=address | srun(2, rank)) for rank, words in enumerate(words_by_rank)]
    for task in tasks:
        assert "Traceback" not in task.wait().stderr, task.stderr
    return tasks


@pytest.mark.slow
def test_srun_and_lightnings_own_processes_give_one_result(cohort, tmp_path):
    first, second = as_tasks(*[two_process_words(cohort, tmp_path / "srun")] * 2)
    assert (first.returncode, second.returncode) == (0, 0), (first.stderr, second.stderr)
    assert "2 processes, started by srun" in first.stderr and "Plan" not in second.stderr + second.stdout
    in_sbatch = os.environ | loopback() | {name: str(value) for name, value in SBATCH.items()} | {"SLURM_NTASKS": "1"}
    own = run_ictal(*two_process_words(cohort, tmp_path / "own"), "--trainer.devices=2", env=in_sbatch)
    assert own.returncode == 0 and own.stdout.count("Report:") == 1, own.stderr
    assert ictal.Run(tmp_path / "own").predictions.equals(ictal.Run(tmp_path / "srun").predictions)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("batch_size", [8, "auto"])
def test_a_run_never_mixes_folds_of_different_batches(cohort, tmp_path, monkeypatch, batch_size):
    settings = TINY | {"train.batch_size": batch_size, "train.epochs": 1, "train.steps_per_epoch": 1}
    ictal.evaluate("detection", cohort, tmp_path, folds=2, fold=0, overrides=settings)
    monkeypatch.setattr(devices.Hardware, "processes", 4)
    with nullcontext() if batch_size == "auto" else pytest.raises(ictal.IctalError, match="began with 1 process and 8"):
        ictal.evaluate("detection", cohort, tmp_path, folds=2, fold=0, overrides=settings)


def test_an_epoch_is_not_resumed_by_another_number_of_processes(cohort, tmp_path):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | {"train.epochs": 1})
    run_training(ictal.Classifier(data.config), data, tmp_path)
    checkpoint = torch.load(tmp_path / "resume.ckpt")
    checkpoint["ictal"]["processes"] = 4
    torch.save(checkpoint, tmp_path / "resume.ckpt")
    with pytest.raises(ictal.IctalError, match=r"began with 4 process\(es\), and now there are 1"):
        run_training(ictal.Classifier(data.config), data, tmp_path)


def test_a_gpu_for_each_task_is_warned_of(machine):
    assert "--gpus-per-node 4" in devices.choose_hardware(machine(1, srun(4, 3, SLURM_GPUS_PER_TASK=1))).note
    assert devices.choose_hardware(machine(4, srun(4, 3))).note is None


def test_when_the_first_process_refuses_all_stop(cohort, tmp_path):
    (tmp_path / "notes.txt").touch()
    words = ["evaluate", "--config=bandpower", "--data", cohort, "--out", tmp_path]
    for task in as_tasks(words, words):
        assert task.returncode == 2 and "already holds other files" in task.stderr.splitlines()[-1]


def test_a_fold_for_each_task_is_refused(cohort, tmp_path):
    words = ["evaluate", "--config=bandpower", "--data", cohort, "--out", tmp_path / "run"]
    for task in as_tasks([*words, "--fold=0"], [*words, "--fold=1"]):
        assert task.returncode == 2 and "different folds" in task.stderr.splitlines()[-1]
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_in_an_interactive_shell_one_process_trains_alone(cohort, tmp_path):
    result = Forked(*two_process_words(cohort, tmp_path / "run"), variables=srun(4, 0, SLURM_PTY_PORT=4711)).wait()
    assert result.returncode == 0 and "1 process\n" in result.stderr, result.stderr


@pytest.mark.slow
def test_the_manuals_script_runs_where_workers_are_spawned(workplace, tmp_path):
    *_, script = re.findall(r"```python\n(.*?)```", (ROOT / "docs/training.md").read_text(), re.DOTALL)
    with_a_worker = script.replace("fold=0)", f"fold=0, overrides={TINY | {'train.workers': 1}})")
    with_a_worker = with_a_worker.replace('Classifier("detection")', f'Classifier("detection", overrides={TINY})')
    spawning = "import multiprocessing\nmultiprocessing.set_start_method('spawn', force=True)\n"
    (tmp_path / "script.py").write_text(spawning + with_a_worker)
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0 and "test_roc_auc" in result.stdout, result.stderr


def test_workers_come_unasked_only_where_they_can_be_forked(monkeypatch):
    monkeypatch.setattr("ictal.training.datamodule.usable_cores", lambda: 16)
    options = worker_options(None, torch.device("cuda"))
    assert (options["num_workers"], options["multiprocessing_context"]) == (8, "fork")
    monkeypatch.setattr(sys, "platform", "win32")
    assert worker_options(None, torch.device("cuda")) == {}


@pytest.mark.parametrize(
    ("variables", "processes"),
    [
        ({"SLURM_JOB_NAME": "interactive"}, 4),
        ({"SLURM_JOB_NAME": "bash", "SLURM_PTY_PORT": 4711, "SLURM_TASK_PID": "ours"}, 4),
        ({"SLURM_JOB_NAME": "bash", "SLURM_PTY_PORT": 4711, "SLURM_TASK_PID": 1}, 1),
        ({"SLURM_JOB_NAME": "interactive", "SLURM_STEP_ID": 4294967290}, 1),
    ],
)
def test_only_a_real_shell_step_trains_alone(machine, tmp_path, variables, processes):
    variables = {name: os.getpid() if value == "ours" else value for name, value in variables.items()}
    assert make_trainer(machine(4, srun(4, 0, **variables)), tmp_path).world_size == processes


def test_a_gpu_with_one_core_is_warned_of(machine, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert "--cpus-per-task" in devices.choose_hardware(machine(1)).note


def test_apples_gpu_is_not_used_where_its_gradients_are_wrong(machine, monkeypatch):
    usual_ones, usual_gradient = torch.ones, devices._probe_gradient
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda *shape, device: usual_ones(*shape))
    monkeypatch.setattr(devices, "_probe_gradient", lambda device: usual_gradient("cpu") * (1 + (device == "mps")))
    monkeypatch.setattr(devices, "_mps_problem", devices._mps_problem.__wrapped__)
    chosen = devices.choose_hardware(machine(0))
    assert chosen.device.type == "cpu" and "gradients differ" in chosen.note
