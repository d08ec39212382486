"""What a node may be able to do beyond the first release.

A node lists its abilities in every beat, and a plan lists those that all of its members have. So a
fleet can be upgraded one node at a time.
"""

from collections.abc import Collection
from string import Template

from apportion.model.agent import Agent, Entry, Placeholder
from apportion.model.device import Device
from apportion.model.kinds import capacity_used

AGAIN = "again"  # tells a request that is sent again from a new one
ANSWERS = "answers"  # knows a device's draw, wants and silence, least times, turns and ramps
BOUNDS = "bounds"  # knows `hard_max`, and that any max below the min means off
COMMANDS = "commands"  # knows `off`, `on`, $count, $time, and a reading's scale, offset and steps
DEVICE = "device"  # commands the agent's `device`
FAILOVER = "failover"  # follows whichever of three orchestrators grants its lease
FANOUT = "fanout"  # publishes to every server on its list, and listens to all
FLEET = "fleet"  # knows roll calls, plans that only lower, relays, `hears` and trades
LEASE = "lease"  # holds a share only on the orchestrator's grants, where the plan says so
PASS = "pass"  # answers a change from the tables that stand, and without the replicator
ROWS = "rows"  # knows phases, weighted limits and kinds, and the methods `lots` and `interior`
SIGNED = "signed"  # counts a priority from 0 in both directions, and takes a floor for a far min
SITE = "site"  # knows groups, steps, priorities and agents that can stop
TRIM = "trim"  # lowers for a total that falls while a negotiation runs

JOINT = (
    AGAIN,
    FLEET,
    LEASE,
    PASS,
    ROWS,
    SIGNED,
    SITE,
    TRIM,
)  # those that concern the others, and so the plan
ALL = (*JOINT, ANSWERS, BOUNDS, COMMANDS, DEVICE, FAILOVER, FANOUT)

_PACE = {"min_on": 0.0, "min_off": 0.0, "rotate": None, "ramp": None}  # as they are when unset
_ANSWERS = dict.fromkeys(("draw", "wants", "expires", "responds"))

SITE_NEEDED = "a group, a priority or can_stop needs every node and the orchestrator to be upgraded"


def too_old_for(entry: Entry, can: Collection[str]) -> str | None:
    """Why a node with these abilities cannot run the agent, if it cannot."""
    device, keys = entry.device, []
    if device and DEVICE not in can:
        return "its node is too old to command a `device`; upgrade it"
    if BOUNDS not in can:
        keys += ["`hard_max`"] * (entry.hard_max is not None)
        keys += ["a `max` below `min`, other than 0"] * _is_off_but_not_by_0(entry)
    if ROWS not in can:
        keys += ["`phases`"] * (entry.phases is not None) + ["`kinds`"] * _has_kinds(entry)
    if device and COMMANDS not in can:
        keys += _later_in_commands(device) + _later_in_readings(device)
    if ANSWERS not in can:
        keys += [f"`device.{key}`" for key in _ANSWERS if device and getattr(device, key)]
        keys += [f"`{key}`" for key in _PACE if getattr(entry, key)]
    return f"its node is too old for {', '.join(keys)}; upgrade it" if keys else None


def readable(entry: Entry, can: Collection[str]) -> Entry:
    """What such a node can read of the entry, so that it takes its fallback and learns why.

    It keeps a device that it would command rightly. To one with `off`, a 0 may mean no limit.
    """
    if ROWS not in can and _has_kinds(entry):  # its device would need a command by kind
        kinds = (entry.kinds if isinstance(entry, Agent) else None) or {}
        fallback = capacity_used(kinds, {name: kind.fallback for name, kind in kinds.items()})
        return Placeholder.model_construct(id=entry.id, fallback=fallback, group=entry.group)
    device, update = entry.device, dict[str, object]()
    if BOUNDS not in can:
        update = {"hard_max": None, **({"max": 0.0} if _is_off_but_not_by_0(entry) else {})}
    if ROWS not in can:
        update["phases"] = None
    if FLEET not in can:
        update["hears"] = None
    if ANSWERS not in can:
        device = device and device.model_copy(update=_ANSWERS)
        update |= {**_PACE, "device": device}
    if device and not (DEVICE in can and COMMANDS in can):
        if DEVICE not in can or _later_in_commands(device):
            update["device"] = None
        elif _later_in_readings(device):
            update["device"] = device.model_copy(update={"actual": None})
    return entry.model_copy(update=update) if update else entry


def _has_kinds(entry: Entry) -> bool:
    named = entry.device is not None and bool(entry.device.kinds)
    return named or (isinstance(entry, Agent) and entry.kinds is not None)


def _is_off_but_not_by_0(entry: Entry) -> bool:
    return isinstance(entry, Agent) and entry.is_kept_off and entry.max != 0


def _later_in_commands(device: Device) -> list[str]:
    names = [name for name in Template(device.template).get_identifiers() if name != "share"]
    return [f"`device.{key}`" for key in device.switches] + [f"`${name}`" for name in names]


def _later_in_readings(device: Device) -> list[str]:
    if (actual := device.actual) is None:
        return []
    used = {
        "`actual.scale`": actual.scale != 1,
        "`actual.offset`": actual.offset != 0,
        "a list as `actual.key`": isinstance(actual.key, tuple),
    }
    return [key for key, is_used in used.items() if is_used]
