import pytest

from ictal import IctalError, load_config
from ictal.config.loading import shipped_configs
from ictal.config.schema import Marker

TEXT = "# recipe é\nextends: detection\ntrain:\n  learning_rate: 1e-4\n  epochs: 7\ndata:\n  patients: [007, 12]\n"


@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_configs_survive_a_round_trip(name):
    config = load_config(name)
    assert load_config(config.model_dump(mode="json")) == config


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("  ", "\t").encode(),
    ],
)
def test_yaml_as_people_save_it(tmp_path, raw):
    (tmp_path / "c.yaml").write_bytes(raw)
    config = load_config(tmp_path / "c.yaml")
    assert (config.train.learning_rate, config.train.epochs, config.data.patients) == (1e-4, 7, ["007", "12"])
    assert config.transform == load_config("detection").transform


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train: {epoch: 3}", "unknown key 'train.epoch'. Did you mean 'train.epochs'"),
        ("epochs: 3", "Did you mean 'train.epochs'"),
        ("seed: 1\nseed: 2", "line 2.*given twice"),
        ("model: {name: vgg}", "model.name is 'vgg'"),
        ("train: {learning_rate: -1}", "greater than 0"),
        ("signal: {notch: 200}", "half the rate"),
        ("format_version: 99", "Upgrade ictal"),
        ("extends: c.yaml", "extends itself"),
        ("- a", "key: value"),
        ("a: !!python/object/apply:print [1]", "not valid YAML"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(IctalError, match=rf"c\.yaml.*{message}"):
        load_config(tmp_path / "c.yaml")


def test_an_unknown_name_gets_our_recipes_before_the_published_methods():
    with pytest.raises(IctalError, match=r"Our recipes are detection, prediction.*methods are alzheimer"):
        load_config("qqq")


def test_markers_select_keys_and_an_unmarked_key_changes_the_result():
    config = load_config("detection", {"trainer.devices": 2, "trainer.gradient_clip_val": 1})
    everything = set(config.by_dotted_key())
    without_effect = everything - set(config.by_dotted_key(without=Marker.NO_EFFECT))
    cache = {key for key in everything if key.startswith("cache.")}
    assert without_effect == cache | {"transform.engine", "train.workers", "train.compile", "trainer.devices"}
    transform = {key for key in everything if key.startswith("transform.")}
    assert set(config.by_dotted_key(only=Marker.IMAGES)) == transform - {"transform.engine"} | {"image.floor"}
