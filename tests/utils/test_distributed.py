import textwrap

import pytest
from helpers import torchrun


@pytest.mark.slow
def test_every_process_waits_for_the_first_and_closes_the_group(tmp_path):
    (tmp_path / "job.py").write_text(
        textwrap.dedent("""
        import atexit, os, pathlib, time
        from torch import distributed
        from ictal.utils.distributed import wait_for_all

        rank = os.environ["RANK"]
        atexit.register(lambda: pathlib.Path(f"open-{rank}").write_text(str(distributed.is_initialized())))
        distributed.init_process_group("gloo")
        if rank == "0":
            time.sleep(1)
            pathlib.Path("report").touch()
        wait_for_all()
        assert pathlib.Path("report").exists()
        """)
    )
    torchrun("job.py", cwd=tmp_path)
    assert [(tmp_path / f"open-{rank}").read_text() for rank in range(2)] == ["False", "False"]
