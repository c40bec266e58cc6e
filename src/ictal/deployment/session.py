"""The settings that ONNX Runtime runs every model with."""

import io
import os
from contextlib import redirect_stdout
from functools import cache
from typing import Any

GPU_PROVIDER = "CUDAExecutionProvider"
# TF32 would move scores by more than an export is allowed to differ from torch.
_PROVIDERS = {GPU_PROVIDER: {"use_tf32": "0"}, "CPUExecutionProvider": {}}
_FATAL_ONLY = 4
TOLERANCE = 1e-3  # of an exported file's scores
# This must precede ONNX Runtime's first import. Nothing may leave a machine that holds patients' EEG.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


@cache
def _load_cuda_libraries() -> None:
    """Load the CUDA libraries that pip installed, which lie where the system does not look for them."""
    import onnxruntime

    with redirect_stdout(io.StringIO()):  # it prints about every library that it does not find
        onnxruntime.preload_dlls()


def open_session(content: bytes) -> Any:
    """Open an ONNX file's bytes on the GPU if there is one, or else on one thread of the CPU.

    Several batches at a time use the cores better than several threads on one batch.
    """
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = 1
    available = onnxruntime.get_available_providers()
    if GPU_PROVIDER in available:
        _load_cuda_libraries()
    providers = [(name, settings) for name, settings in _PROVIDERS.items() if name in available]
    return onnxruntime.InferenceSession(content, options, providers=providers)


def uses_gpu(session: Any) -> bool:
    """Return whether the session runs on a GPU."""
    return bool(session.get_providers()[0] == GPU_PROVIDER)


def gpu_problem(session: Any) -> str | None:
    """Return a warning if ONNX Runtime is built for a GPU but the session is on the CPU; otherwise None."""
    import onnxruntime

    if GPU_PROVIDER not in onnxruntime.get_available_providers() or uses_gpu(session):
        return None
    return (
        "ONNX Runtime is built for a GPU, but cannot reach one, so it uses the CPU. If there is a GPU, its libraries "
        'are missing: pip install "onnxruntime-gpu[cuda,cudnn]", with "<1.27" after it beside a torch for CUDA 12'
    )
