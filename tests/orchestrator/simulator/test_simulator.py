import json
import math

import pytest

from apportion_node.device.actuator import Actuator
from apportion_orchestrator.cli import main
from apportion_orchestrator.simulator.storm import Storm, run_storm
from tests.cases import EXAMPLES

SIX = str(EXAMPLES / "paper-quadratic-6.yaml")
THREE = str(EXAMPLES / "paper-exponential-3.yaml")
SITES_IN_CI = 21


def pytest_generate_tests(metafunc):
    """CI runs the first seeds, and the soak as many as `--storms` says, a hundred to a test."""
    if "seeds" not in metafunc.fixturenames:
        return
    name = metafunc.function.__name__
    step = SITES_IN_CI // 3 if "sites" in name else 10 if "so_do" in name else 25
    batches = [(range(step), ())]
    batches += [(range(k, k + step), pytest.mark.slow) for k in range(step, 3 * step, step)]
    soak = (pytest.mark.soak, pytest.mark.timeout(1200))
    batches += [(range(k, k + 100), soak) for k in range(0, metafunc.config.option.storms, 100)]
    cases = [pytest.param(run, marks=marks, id=f"{run[0]}-{run[-1]}") for run, marks in batches]
    metafunc.parametrize("seeds", cases)


def test_storms_keep_every_guarantee(seeds):
    """A failure names its seed: `apportion simulate --faults --seed N --verbose` replays it."""
    results = [run_storm(seed).result for seed in seeds]
    assert any(result.state == "settled" and result.revision > 3 for result in results)


def test_so_do_storms_of_fleets_whose_links_fail_and_move(seeds):
    timed = sum(run_storm(seed, fleet=True).timed["stalls"] for seed in seeds)
    assert timed > 0


def test_so_do_storms_whose_rows_overlap(seeds):
    """Every fifth has three orchestrators."""
    results = [run_storm(seed, overlap=True, redundant=seed % 5 == 4).result for seed in seeds]
    assert any(result.totals for result in results) and any(result.limits for result in results)


def test_so_do_storms_of_sites_that_answer_back(seeds):
    """Every fifth has three orchestrators."""
    log = []
    for seed in seeds:
        run_storm(seed, on_log=log.append, site=True, redundant=seed % 5 == 4)
    assert any("has taken up the edited scenario" in line for line in log)


def test_the_sites_of_ci_have_every_key():
    def keys_of(value):
        if isinstance(value, dict):
            return set(value).union(*map(keys_of, value.values()))
        return set().union(*map(keys_of, value)) if isinstance(value, tuple | list) else set()

    sites = [
        Storm(seed, None, lambda _: None, site=True).cluster.scenario for seed in range(SITES_IN_CI)
    ]
    found = keys_of([site.model_dump(exclude_defaults=True) for site in sites])
    assert found >= {"meter", "feed", "includes_agents", "keys", "topics", "stale_max", "guests"}
    assert found >= {"draw", "wants", "values", "expires", "min_on", "min_off", "rotate", "ramp"}
    assert "deadband" in found


def test_so_do_storms_with_three_orchestrators(seeds):
    log = []
    for seed in seeds:
        run_storm(seed, on_log=log.append, redundant=True)
    assert all(any(f"orchestrator {k}: acts" in line for line in log) for k in (1, 2))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(668, id="an agent that gives is removed from its group in a hand-over"),
        pytest.param(10578, id="a stuck share is reserved for a node that has since lowered"),
        pytest.param(10826, id="a reserved share reaches the topic after the node's own"),
        pytest.param(11536, id="a guest with a negative fallback leaves before its first share"),
        pytest.param(2787, id="a node leaves under hold while its first call is under way"),
        pytest.param(12530, id="a removed agent restarts, and no seat tells its fallback"),
        pytest.param(12985, id="a node ousts its twin and crashes"),
        pytest.param(13335, id="a group without members is over its max"),
        pytest.param(3567, id="a twin takes over from a node that is frozen"),
        pytest.param(4186, id="an orchestrator returns, and reserves for a member of its twin"),
        pytest.param(4717, id="a retained request from an old copy waits for the next connection"),
        pytest.param(5964, id="an agent is removed from the scenario, and holds its fallback"),
        pytest.param(1884, id="the only member restarts after revisions of its own"),
        pytest.param(11925, id="the broker returns with the memory of an earlier orchestrator"),
        pytest.param(15289, id="a cut follows a failed call up to the fallback"),
    ],
)
def test_rare_storms(seed):
    assert run_storm(seed, equipped=False).result.revision > 0


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(2734, {}, id="a device misses its limit, and obeys the on after it"),
        pytest.param(3722, {}, id="a plan that only lowers leaves an inherited share untouched"),
        pytest.param(7594, {}, id="a retained request is refused, and taken after a power cut"),
        pytest.param(3967, {"redundant": True}, id="the total is cut while nothing is held"),
        pytest.param(8825, {}, id="a share that the disk kept outlasts several restarts"),
        pytest.param(567, {"fleet": True}, id="an agent with a dead link leaves"),
        pytest.param(10888, {}, id="a repeat raises a device that had fallen back"),
        pytest.param(11404, {}, id="a watchdog fires while the node runs"),
        pytest.param(13385, {}, id="a node that knows no device saves its fallback"),
        pytest.param(14236, {}, id="a min is a rounding error off a step"),
        pytest.param(14791, {}, id="a stuck device leaves its group under its min"),
        pytest.param(14910, {}, id="a removed agent holds less than is reserved"),
        pytest.param(15463, {}, id="a cut comes while a raise is in doubt"),
        pytest.param(16658, {}, id="a device that was never told confirms its fallback"),
        pytest.param(11142, {}, id="a stuck agent is removed, and stays behind its fuse"),
        pytest.param(13310, {}, id="a trim is read from tables that are older than a min"),
        pytest.param(16863, {}, id="a cut goes below a group's min"),
        pytest.param(12670, {}, id="a raise is carried out after the last reading"),
        pytest.param(18719, {}, id="a device sticks at a share of which every record is lost"),
        pytest.param(9951, {"redundant": True}, id="a call ends while its node is frozen"),
        pytest.param(
            12035, {"redundant": True}, id="an overdraw is within a max, and its step not"
        ),
        pytest.param(14695, {"redundant": True}, id="a plan overtakes the status before it"),
        pytest.param(14775, {"redundant": True}, id="a cut follows a raised min"),
        pytest.param(17618, {"redundant": True}, id="a restarted node waits for its old lease"),
        pytest.param(18438, {"redundant": True}, id="tied costs lift a share past an overdraw"),
        pytest.param(656, {}, id="a trim overtakes the commit that it follows"),
        pytest.param(369, {"overlap": True}, id="a robot finds its kinds' shares on the broker"),
        pytest.param(51, {"overlap": True}, id="a cut lowers one kind of a fallback"),
        pytest.param(468, {"overlap": True}, id="a min rises while its kind is below fallback"),
        pytest.param(442, {"redundant": True}, id="a cut must pass a node that is stopping"),
        pytest.param(30338, {"redundant": True}, id="a min rises while a lowering is in doubt"),
        pytest.param(30092, {"fleet": True}, id="a min rises while another's cost fails"),
        pytest.param(31071, {"overlap": True}, id="a robot restarts beside a broken device"),
        pytest.param(
            41129, {"overlap": True, "fleet": True}, id="a min is met beside unreachable robots"
        ),
        pytest.param(42196, {"site": True}, id="a raise takes longer than responds"),
        pytest.param(42231, {"site": True}, id="a reload raises a total that was just cut"),
        pytest.param(42372, {"overlap": True}, id="a share is free, and the device untouched"),
        pytest.param(42810, {"site": True}, id="a reload removes a car within its min_on"),
        pytest.param(43229, {"redundant": True}, id="one server brings only the later request"),
        pytest.param(43440, {"site": True}, id="a stalled connection brings old draws"),
        pytest.param(31030, {"site": True}, id="a reload moves shares by rounding"),
        pytest.param(31034, {"site": True}, id="a node restarts with a max of 0"),
        pytest.param(
            31094, {"site": True, "redundant": True}, id="a fuse rises just after the other load"
        ),
    ],
)
@pytest.mark.slow
def test_rare_storms_of_other_kinds(seed, kind):
    assert run_storm(seed, **kind).result.revision > 0


@pytest.mark.parametrize("fleet", [False, True])
def test_a_seed_replays_exactly(fleet):
    logs = [[], [], []]
    for seed, log in zip((7, 7, 8), logs, strict=True):
        log.append(run_storm(seed, on_log=log.append, fleet=fleet))
    assert logs[0] == logs[1] != logs[2]


def test_simulate_is_exact_and_repeatable_on_a_bad_network(capsys):
    command = ["simulate", THREE, "--loss", "0.2", "--delay", "0.05", "--jitter", "0.1", "--json"]
    outputs = []
    for seed in ("1", "1", "2"):
        assert main([*command, "--seed", seed]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1] != outputs[2]
    result = json.loads(outputs[0])
    assert math.isclose(result["cost"], 7594.5238173774815, rel_tol=1e-12)
    assert result["stats"]["resent"] > 0
    assert result["stats"]["hops"] > 4


def test_a_failing_seed_says_how_to_replay_it(monkeypatch, capsys):
    assert main(["simulate", "--faults", "--seeds", "3"]) == 0
    assert "3 of 3 seeds" in capsys.readouterr().out
    monkeypatch.setattr(Actuator, "lower_to", Actuator.raise_to)
    assert main(["simulate", "--faults", "--seeds", "5"]) == 1
    assert "replay it with --faults --seed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ([SIX, "--total", "1"], 2, "1540"),
        ([SIX, "--delay", "9"], 2, "grace"),
        ([SIX, "--seeds", "2"], 2, "--faults"),
        ([SIX, "--faults", "--loss", "0.1"], 2, "--loss"),
        ([], 2, "FILE"),
        (["--faults", "--site", "--fleet"], 2, "--site"),
        ([SIX, "--loss", "0.99", "--timeout", "2"], 1, "not settled"),
    ],
)
def test_simulate_says_why_it_cannot(flags, status, cause, capsys):
    assert main(["simulate", *flags]) == status
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("seed", "redundant"),
    [
        pytest.param(372, False, id="a move to the fallback ends early, before it is sent"),
        pytest.param(108, True, id="a watchdog trips while its device overdraws"),
        pytest.param(121, True, id="a raise has lasted by a clock that runs fast"),
        pytest.param(201, True, id="a reading has expired by such a clock"),
        pytest.param(2925, True, id="a held-up command overtakes one below the fallback"),
        pytest.param(12225, True, id="a held-up command overtakes a negative one"),
    ],
)
def test_storms_with_equipment_that_once_misled_the_checker(seed, redundant):
    assert run_storm(seed, redundant=redundant).result.revision
