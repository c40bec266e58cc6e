"""A flag that takes a list adds up when it is repeated."""

import pytest

from ictal.cli.parser import COMMANDS, parse


def test_no_flag_with_several_values_drops_its_earlier_ones():
    options = [option for command in COMMANDS.values() for option in command.options if option.names[0][0] == "-"]
    assert all("action" in option.keywords for option in options if option.keywords.get("nargs") == "+")


def test_paths_and_requirements_add_up():
    words = "evaluate --data a --data b c --test-data d --require sensitivity=0.9 --require false_alarms=6"
    _, arguments = parse(words.split())
    assert (arguments["data"], arguments["test_data"]) == (["a", "b", "c"], "d")
    assert arguments["require"] == ["sensitivity=0.9", "false_alarms=6"]


@pytest.mark.parametrize(("flag", "key"), [("--data.exclude", "data.exclude"), ("--channels", "signal.channels")])
def test_lists_of_names_add_up(flag, key):
    _, arguments = parse(["evaluate", "--data", "a", flag, "A,B", flag, "C", "--seed", "1", "--seed", "2"])
    assert arguments["overrides"] == {key: "A,B,C", "seed": 2}
