import pytest
import torch

import ictal
from ictal.models.classifier import ImageClassifier
from ictal.training.pooling import pool_batch


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
@pytest.mark.parametrize("n_chans", [1, 18])
def test_training_pools_as_the_model_does(dtype, n_chans):
    model, random = ImageClassifier(ictal.load_config("detection"), 2), torch.Generator().manual_seed(0)
    log_power = (3 * torch.randn(7, n_chans, *model.log_power.shape, generator=random)).to(dtype)
    usable = (torch.rand(7, n_chans, generator=random) > 0.3).float()
    usable[0], usable[1] = 0, 1
    before = log_power.clone()
    torch.testing.assert_close(pool_batch(model, log_power, usable), model.pool(before.float(), usable))
    assert torch.equal(log_power, before)
