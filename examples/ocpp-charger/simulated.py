"""A simulated OCPP 1.6 charge point with a car plugged in, to try charger.py against."""

import argparse
import asyncio
import contextlib
import math
import time
from collections import deque
from datetime import UTC, datetime
from typing import NamedTuple

from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

TICK_SECONDS = 0.05
TOP_STACK_LEVEL = 3


class StoredProfile(NamedTuple):
    id: int
    schedule: list[tuple[float, float]]  # from when each limit holds


class Wallbox:
    """Its clock is `ahead` by so many seconds, and stays so. With no profile, it has no limit."""

    def __init__(self, ahead: float = 0.0, leftover: float | None = None) -> None:
        """`leftover` is the limit of a profile that another central system has left on top."""
        self.ahead, self.writes = ahead, 0
        self.profiles: dict[tuple[str, int], StoredProfile] = {}  # by purpose and stack level
        if leftover is not None:
            old = StoredProfile(7, [(-math.inf, leftover)])
            self.profiles["ChargePointMaxProfile", TOP_STACK_LEVEL] = old

    @property
    def now(self) -> float:
        return time.time() + self.ahead

    @property
    def limit(self) -> float:
        """Of each purpose, the highest stack level that has started counts."""
        now, limits = self.now, {}
        for (purpose, _), profile in sorted(self.profiles.items()):
            if begun := [amps for start, amps in profile.schedule if start <= now]:
                limits[purpose] = begun[-1]
        of_the_car = limits.get("TxProfile", limits.get("TxDefaultProfile", math.inf))
        return min(limits.get("ChargePointMaxProfile", math.inf), of_the_car)


class Car:
    """Draws what it wants, within the wallbox's limit. It obeys a lower limit `lag` late."""

    def __init__(self, wallbox: Wallbox, wants: float, lag: float) -> None:
        self.wallbox, self.wants, self.draw, self._lag = wallbox, wants, 0.0, lag
        self._limits: deque[tuple[float, float]] = deque()

    async def run(self) -> None:
        while True:
            self._limits.append((time.monotonic(), min(self.wants, self.wallbox.limit)))
            while self._limits[0][0] < self._limits[-1][0] - self._lag:
                self._limits.popleft()
            draw = min(self.wants, max(amps for _, amps in self._limits))
            if draw != self.draw:
                self.draw = draw
                print(f"the car draws {draw:g} A", flush=True)
            await asyncio.sleep(TICK_SECONDS)


class SimulatedPoint(ChargePoint):
    def __init__(self, connection, car: Car) -> None:
        super().__init__("simulated", connection)
        self._car, self._wallbox, self._told = car, car.wallbox, None

    async def report(self, every: float) -> None:
        await self.call(call.BootNotification("simulated", "Apportion"))
        while True:
            if self._status != self._told:
                await self._send_status()
            await self._send_reading()
            await asyncio.sleep(every)

    @on("SetChargingProfile")
    def on_profile(self, cs_charging_profiles, **_):
        profile, wallbox = cs_charging_profiles, self._wallbox
        schedule, number = profile["charging_schedule"], profile["charging_profile_id"]
        start = datetime.fromisoformat(schedule["start_schedule"]).timestamp()
        periods = [
            (start + period["start_period"], float(period["limit"]))
            for period in schedule["charging_schedule_period"]
        ]
        place = profile["charging_profile_purpose"], profile["stack_level"]
        others = {at: old for at, old in wallbox.profiles.items() if old.id != number}
        wallbox.profiles = others | {place: StoredProfile(number, periods)}
        wallbox.writes += 1
        return call_result.SetChargingProfile("Accepted")

    @on("ClearChargingProfile")
    def on_clear(self, id=None, charging_profile_purpose=None, stack_level=None, **_):
        wanted, before = (id, charging_profile_purpose, stack_level), self._wallbox.profiles
        self._wallbox.profiles = left = {
            at: old
            for at, old in before.items()
            if any(w not in (None, its) for w, its in zip(wanted, (old.id, *at), strict=True))
        }
        return call_result.ClearChargingProfile("Unknown" if left == before else "Accepted")

    @on("GetConfiguration")
    def on_get_configuration(self, **_):
        top = {"key": "ChargeProfileMaxStackLevel", "readonly": True, "value": str(TOP_STACK_LEVEL)}
        return call_result.GetConfiguration([top])

    @on("ChangeConfiguration")
    def on_configuration(self, **_):
        return call_result.ChangeConfiguration("Accepted")

    @on("TriggerMessage")
    def on_trigger(self, **_):
        return call_result.TriggerMessage("Accepted")

    @after("TriggerMessage")
    async def after_trigger(self, requested_message, **_):
        send = self._send_reading if requested_message == "MeterValues" else self._send_status
        with contextlib.suppress(ConnectionClosed):
            await send()

    @property
    def _status(self) -> str:
        if self._car.draw:
            return "Charging"
        return "SuspendedEVSE" if self._car.wants else "Available"

    async def _send_status(self) -> None:
        self._told = self._status
        await self.call(call.StatusNotification(1, "NoError", self._told))

    async def _send_reading(self) -> None:
        sample = {"value": f"{self._car.draw:g}", "measurand": "Current.Import", "unit": "A"}
        taken = datetime.fromtimestamp(self._wallbox.now, UTC)
        reading = {"timestamp": taken.isoformat(), "sampled_value": [sample]}
        await self.call(call.MeterValues(1, [reading]))


async def stay_connected(url: str, car: Car, every: float) -> None:
    while True:
        try:
            async with (
                connect(url, subprotocols=["ocpp1.6"], proxy=None) as connection,
                asyncio.TaskGroup() as tasks,
            ):
                point = SimulatedPoint(connection, car)
                tasks.create_task(point.start())
                tasks.create_task(point.report(every))
        except* (OSError, ConnectionClosed):
            await asyncio.sleep(1)


async def simulate(url: str, car: Car, every: float = 1.0) -> None:
    await asyncio.gather(car.run(), stay_connected(url, car, every))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="such as ws://127.0.0.1:9000/van")
    parser.add_argument("--wants", type=float, default=16, help="the most that the car draws, in A")
    parser.add_argument("--lag", type=float, default=2, help="seconds until it obeys a cut")
    parser.add_argument("--ahead", type=float, default=0, help="seconds that its clock is ahead")
    parser.add_argument("--leftover", type=float, help="the limit of an old profile, in A")
    args = parser.parse_args()
    car = Car(Wallbox(args.ahead, args.leftover), args.wants, args.lag)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(simulate(args.url, car))
