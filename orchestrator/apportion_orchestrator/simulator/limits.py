"""Where the guarantees end. The checker knows no other reason to let something pass."""

from enum import Enum


class Limit(Enum):
    """Each value is how docs/guarantees.md begins that limit."""

    FROZEN = "A frozen or dead node cannot move its device to the fallback"
    SLOW = "A device must reach its fallback within the margin"
    STUCK = "A stuck or overdrawn device is not told of a lower total"
    FALLBACK = "A fallback is taken at once, even upwards"
    TOPIC = "The share topic of a node that is out of touch may be out of date"
    NO_ACTUAL = "An MQTT device without `actual` is not waited for"
    TOLERANCE = "A reading confirms a share to within `tolerance`"
    WATCHDOG = "A node does not know that a device's watchdog has fired"
    SLOW_RAISE = "A raise must not take an MQTT device longer than `grace`"
    OVERDRAW = "A device that overdraws counts only once it has reported so"
    FULL = "A battery that is full stops taking in before the others have lowered"
    SURGE = "A load that lags may still rise after its limit was lowered"
    LATE = "A command that the network held up is still obeyed"
    MISSED = "A device that misses a limit, but obeys the `on` after it, starts at its old limit"
    UNSAVED = "A share that the disk will not forget comes back with a restart"
    REACTS = "The agents react only after the load has changed"
    MINIMUM = "An agent's `min` comes before the total and a group's `max`"
    OLD_PLAN = "A broker that is killed may come back with an old copy of its retained messages"
    LOST_CHANGE = "A live change lasts only while somebody has a copy"
    LOST_SHARE = "Under `hold`, the retained share is the record of what a lost agent holds"
    DISMISSED = "Nothing is reserved for an agent that you remove or forget"
    TWIN = "Two nodes with the same id are found out only through the broker"
