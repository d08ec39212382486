"""The templates of `apportion init`: as printed, and with their optional parts switched on."""

import json
import re
import shlex

import pytest

import apportion
from apportion_orchestrator.cli import main
from apportion_orchestrator.cli.init import KINDS
from tests.live import shares_of

SWITCHED_OFF = re.compile(r"^( *)#(?=\w|  [\w-])", re.MULTILINE)
OPTIONAL_KEYS = {
    "robots": ["feed", "topology", "device"],
    "chargers": ["stale_max", "rotate"],
    "microgrid": ["feed", "resolution", "device"],
    "dispatch": ["feed", "on_loss", "groups", "can_stop"],
}


@pytest.fixture
def printed(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(arguments)
        out, err = capsys.readouterr()
        assert status == 0, out + err
        return out

    return run


def switched_on(text, keys):
    """Deletes the # of the parts that begin with these keys. Some keys go with another."""
    lines, on = [], False
    for line in text.splitlines():
        if key := re.match(r" *#(\w+):", line):
            on = key[1] in keys or {"group": "groups", "hears": "topology"}.get(key[1]) in keys
        lines.append(SWITCHED_OFF.sub(r"\1", line) if on else line)
    return "\n".join(lines)


@pytest.mark.parametrize("kind", KINDS)
def test_each_optional_part_is_valid_alone_and_with_the_others(kind, printed, tmp_path):
    text, file = printed("init", kind), tmp_path / "site.yaml"
    assert not SWITCHED_OFF.search(switched_on(text, OPTIONAL_KEYS[kind]))
    file.write_text(text)
    seen = [apportion.load(file)]
    for keys in (*([key] for key in OPTIONAL_KEYS[kind]), OPTIONAL_KEYS[kind]):
        file.write_text(switched_on(text, keys))
        scenario = apportion.load(file)
        assert scenario not in seen, keys
        assert all(each.hard_max for each in (*scenario.agents, *scenario.groups))
        assert apportion.solve(scenario).state == "settled"
        seen.append(scenario)


@pytest.mark.parametrize("trading", [False, True])
def test_the_robots_reach_the_least_cost_on_the_links_that_they_report(trading, printed, tmp_path):
    text = switched_on(printed("init", "robots"), ["topology"])
    if trading:
        [section] = re.findall(r"add `(replicator: .*?)`", text)
        text = re.sub(r"(?m)^(groups:\n| +(group|can_stop):).*", "", text) + f"\n{section}"
    (tmp_path / "f.yaml").write_text(text)
    ran, solved = (json.loads(printed(c, "f.yaml", "--json")) for c in ("simulate", "solve"))
    assert (ran["state"], ran["unreachable"]) == ("settled", [])
    assert ran["cost"] == pytest.approx(solved["cost"], rel=1e-9)


def test_the_chargers_get_the_shares_that_the_comment_gives(printed, tmp_path):
    text = printed("init", "chargers")
    (tmp_path / "site.yaml").write_text(text)
    shares = shares_of(json.loads(printed("solve", "site.yaml", "--json"))).values()
    assert "prints the shares: {:g}, {:g}, {:g} and {:g} A".format(*shares) in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_commands_in_its_heading_work_as_typed(kind, printed, tmp_path):
    text = printed("init", kind)
    commands = [shlex.split(line) for line in re.findall(r"^# {5}apportion (.+?)  ", text, re.M)]
    assert len(commands) == 3
    (tmp_path / commands[0][1]).write_text(text)
    for command, *arguments in commands:
        if command == "run":
            ran, solved = (json.loads(printed(c, *arguments, "--json")) for c in ("run", "solve"))
            assert ran["state"] == "settled"
            assert ran["cost"] == pytest.approx(solved["cost"], rel=1e-9)
        else:
            assert printed(command, *arguments)
