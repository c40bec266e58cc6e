"""Which of several processes this one is."""

import os


def is_main_process() -> bool:
    """False in the extra workers that torchrun, srun or Lightning start."""
    ranks = ["RANK", "LOCAL_RANK", "NODE_RANK"] + ["SLURM_PROCID"] * ("RANK" not in os.environ)
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def launched_processes() -> tuple[int, int]:
    """(processes per node, nodes) that torchrun or srun started; (1, 1) without a launcher."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return per_node, int(os.environ["WORLD_SIZE"]) // per_node
    tasks, nodes = (int(os.environ.get(name, 1)) for name in ("SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_NODES"))
    return max(1, tasks // nodes), nodes
