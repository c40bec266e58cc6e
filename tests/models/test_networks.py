import pickle

import pytest
import torch
from helpers import TINY, noise
from torch import nn

import ictal
from ictal.models.build import make_image_model
from ictal.models.checkpoints import load_checkpoint
from ictal.models.resnet import ModifiedResNet50

NETWORKS = ["modified_resnet50", "resnet50", "alexnet", "vgg16", "squeezenet"]
EEG = torch.tensor(noise(12, 5, 128), dtype=torch.float32).reshape(2, 6, -1)


def test_the_modified_resnet_is_the_published_one():
    network = ModifiedResNet50()
    assert sum(p.numel() for p in network.parameters()) == pytest.approx(3.4e6, rel=0.02)
    layers = [n for n, m in network.named_modules() if isinstance(m, nn.Conv2d | nn.Linear) and "shortcut" not in n]
    assert len(layers) == 50
    x, shapes = network.stem(torch.zeros(1, 3, 128, 128)), []
    for stage in network.stages:
        x = stage(x)
        shapes.append(tuple(x.shape[1:]))
    assert shapes == [(64, 32, 32), (128, 16, 16), (128, 8, 8), (256, 4, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_keeps_the_contract(name):
    torch.manual_seed(0)
    model = make_image_model(ictal.load_config("detection", TINY | {"model": name}), n_classes=3)
    model(EEG)[:, 1].log().sum().backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in model.parameters())
    with torch.no_grad():
        together, alone = model.eval()(EEG), model(EEG[1:])
    torch.testing.assert_close(together.sum(dim=1), torch.ones(2))
    torch.testing.assert_close(together[1:], alone)
    assert together.shape == (2, 3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"image.scaling": "relative"},
        {"model.encoder": []},
        {"image.pooling": "per_channel"},
        {"model.coupling_head": 0.5},
    ],
    ids=str,
)
def test_channel_order_and_bad_channels_do_not_matter(settings):
    torch.manual_seed(0)
    model = make_image_model(ictal.load_config("detection", TINY | settings), 2).eval()
    bad = torch.stack([torch.full((2, 640), 40.0), torch.full((2, 640), torch.nan)], dim=1)
    torch.testing.assert_close(model(torch.cat([bad, EEG.flip(1)], dim=1)), model(EEG))
    assert not torch.equal(model(EEG[:, :2]), model(EEG)) and model(bad).tolist() == [[1, 0], [1, 0]]


def with_heads(**weights):
    model = make_image_model(ictal.load_config("detection", TINY | {f"model.{k}": v for k, v in weights.items()}), 2)
    for name, parameter in model.named_parameters():
        if name.endswith("head.weight"):
            nn.init.normal_(parameter, std=0.2)
    return model.eval()


def test_the_coupling_head_has_its_share_only_where_channels_pair():
    model = with_heads(coupling_head=0.75)
    network, head = model.classify(model.planes(EEG)), model.coupling_head(model.coupling(EEG))
    torch.testing.assert_close(model(EEG).log().diff(), 0.25 * network.log().diff() + 0.75 * head.diff())
    torch.testing.assert_close(model(EEG[:, :1]), model.classify(model.planes(EEG[:, :1])))


def test_a_checkpoint_carries_its_preprocessing(run):
    model, card = load_checkpoint(run.path / "folds/0/model.ckpt")
    assert card.config.transform == run.config.transform and card.classes == ["background", "seizure"]
    assert model(EEG).shape == (2, 2)


def test_loading_weights_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "model.ckpt").write_bytes(pickle.dumps(Trap(), 2))
    with pytest.raises(ictal.IctalError, match="not an ictal model"):
        load_checkpoint(tmp_path / "model.ckpt")
    assert not (tmp_path / "ran").exists()
