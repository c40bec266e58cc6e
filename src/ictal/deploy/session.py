"""The settings that ONNX Runtime runs every model with."""

from typing import Any

# TF32 would move scores by more than an export is allowed to differ from torch.
_PROVIDERS = {"CUDAExecutionProvider": {"use_tf32": "0"}, "CPUExecutionProvider": {}}


def open_session(content: bytes) -> Any:
    """With one thread: several batches at a time use the cores better than several threads on one."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    available = onnxruntime.get_available_providers()
    providers = [(name, settings) for name, settings in _PROVIDERS.items() if name in available]
    return onnxruntime.InferenceSession(content, options, providers=providers)
