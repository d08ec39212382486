"""Makes an OCPP 1.6 charger with one connector an agent. Needs `pip install ocpp websockets`.

This program is the charger's central system. The share becomes a charging profile, and the node is
told what the car draws, so that others get the rest. It lets every card charge, and asks
the charger for no password: listen only on a network that you trust.

A lowering is done once the charger has accepted it, the car has had `--lag` to obey, and a new
meter value agrees. The profile is renewed after half of `--watchdog`, and not while the share is 0.
A longer watchdog spares the charger's flash, but the others wait longer for a program that died.
The charger's clock may be wrong, so the limit is 0 until a meter value has shown that clock.
"""

import argparse
import asyncio
import contextlib
import logging
import math
import signal
import time
from datetime import UTC, datetime
from typing import NamedTuple

from ocpp.exceptions import OCPPError
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed

from apportion import Fair
from apportion_node import Member, join

LEAST_AMPS = 6  # a car charges with this much, or not at all
TOLERANCE_AMPS = 0.5  # of the charger's meter
BACKDATE_SECONDS = 86_400  # a charger has no limit before its profile starts
DRIFT = 1 / 8  # of the watchdog: how much longer a profile may last, if the charger's clock slips
PLUGGED_IN = {"Preparing", "Charging", "SuspendedEV", "SuspendedEVSE"}
FAILURES = (ConnectionClosed, OCPPError, TimeoutError)

log = logging.getLogger("charger")


def timestamp(seconds: float | None = None) -> str:
    moment = datetime.now(UTC) if seconds is None else datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="seconds")


class Profile(NamedTuple):
    """`limit` from `start`, and 0 from `end`: so the charger stops if this program falls silent."""

    limit: float
    start: int
    end: int

    def request(self) -> call.SetChargingProfile:
        periods = [{"start_period": 0, "limit": self.limit}]
        if self.limit:
            periods.append({"start_period": self.end - self.start, "limit": 0})
        profile = {
            "charging_profile_id": 1,
            "stack_level": 0,
            "charging_profile_purpose": "ChargePointMaxProfile",
            "charging_profile_kind": "Absolute",
            "charging_schedule": {
                "start_schedule": timestamp(self.start),
                "charging_rate_unit": "A",
                "charging_schedule_period": periods,
            },
        }
        return call.SetChargingProfile(0, profile)


class Station(ChargePoint):
    """One connection of the charger."""

    def __init__(self, connection: ServerConnection, charger: "Charger") -> None:
        super().__init__(charger.name, connection, response_timeout=min(charger.watchdog / 2, 10))
        self.connection, self._charger = connection, charger
        self.profile: Profile | None = None  # that it has accepted
        self.cleared = False  # of all other profiles
        self._clock: float | None = None  # its time, less our monotonic time
        self._clock_read = asyncio.Event()

    async def read_clock(self) -> float | None:
        """The time that it shows. A reading that was delayed only makes a profile end sooner."""
        if self._clock is None:
            self._clock_read.clear()
            await self.ask_for("MeterValues")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._clock_read.wait(), 2)
        return None if self._clock is None else time.monotonic() + self._clock

    async def set_profile(self, profile: Profile) -> None:
        self.profile = None
        answer = await self.call(profile.request(), suppress=False)
        if answer.status != "Accepted":
            raise OCPPError(f"it answered {answer.status}")
        self.profile = profile

    async def clear_others(self) -> None:
        """A higher stack level wins over ours, and another purpose may hold the car below it.

        One request for all would clear ours too, and leave the car without a limit.
        """
        key = "ChargeProfileMaxStackLevel"
        answer = await self.call(call.GetConfiguration([key]), suppress=False)
        top = {entry["key"]: entry.get("value") for entry in answer.configuration_key or []}.get(
            key
        )
        if not (top and top.isdecimal()):
            raise OCPPError(f"it does not tell its {key}")
        others = [("ChargePointMaxProfile", level) for level in range(1, int(top) + 1)]
        for purpose, level in [*others, ("TxDefaultProfile", None), ("TxProfile", None)]:
            request = call.ClearChargingProfile(charging_profile_purpose=purpose, stack_level=level)
            await self.call(request, suppress=False)
        self.cleared = True

    async def ask_for(self, message: str) -> None:
        with contextlib.suppress(*FAILURES):  # a charger that cannot will send it in its own time
            await self.call(call.TriggerMessage(requested_message=message, connector_id=1))

    @on("BootNotification")
    def on_boot(self, **_):
        self._clock = None  # it may set its clock by our answer
        return call_result.BootNotification(timestamp(), interval=60, status="Accepted")

    @after("BootNotification")
    async def after_boot(self, **_):
        settings = {"MeterValuesSampledData": "Current.Import", "MeterValueSampleInterval": "5"}
        with contextlib.suppress(*FAILURES):
            for key, value in settings.items():
                await self.call(call.ChangeConfiguration(key, value))

    @on("Heartbeat")
    def on_heartbeat(self):
        return call_result.Heartbeat(timestamp())

    @on("Authorize")
    def on_authorize(self, **_):
        return call_result.Authorize({"status": "Accepted"})

    @on("StartTransaction")
    def on_start(self, **_):
        return call_result.StartTransaction(int(time.time()) % 2**31, {"status": "Accepted"})

    @on("StopTransaction")
    def on_stop(self, **_):
        return call_result.StopTransaction()

    @on("StatusNotification")
    def on_status(self, connector_id, status, **_):
        if connector_id == 1:
            self._charger.note_status(status)
        return call_result.StatusNotification()

    @on("MeterValues")
    def on_meter_values(self, meter_value, **_):
        if not meter_value:
            return call_result.MeterValues()
        taken = datetime.fromisoformat(meter_value[-1]["timestamp"])
        self._clock = taken.replace(tzinfo=taken.tzinfo or UTC).timestamp() - time.monotonic()
        self._clock_read.set()
        samples = meter_value[-1]["sampled_value"]
        phases = [float(s["value"]) for s in samples if s.get("measurand") == "Current.Import"]
        if phases:
            self._charger.note_draw(max(phases))
        return call_result.MeterValues()


class Charger:
    def __init__(self, name: str, watchdog: float, lag: float) -> None:
        self.name, self.watchdog, self._lag = name, watchdog, lag
        self.member: Member | None = None
        self._station: Station | None = None
        self._status: str | None = None
        self._share = 0.0
        self._longest = (1 + DRIFT) * watchdog  # that a profile lasts
        self._expires = time.monotonic() + self._longest  # of a profile that an earlier run sent
        self._sending = asyncio.Lock()

    async def take(self, share: float) -> None:
        """The agent's `on_share`. The node itself waits for a draw that shows a lowering."""
        lowers, self._share = share < self._share, share
        async with asyncio.timeout(1.5 * self.watchdog):
            while not await self.update_profile():
                if self._has_run_out:
                    if share > 0:
                        raise ConnectionError("the charger is not connected")
                    return
                await asyncio.sleep(0.5)
        if lowers and self.plugged_in:
            await asyncio.sleep(self._lag)  # till then even a car that draws little may rise
        log.info("%s may draw %g A", self.name, share)

    async def update_profile(self) -> bool:
        """Send what the charger lacks, if anything. Returns whether it is held to the share."""
        async with self._sending:
            if (station := self._station) is None:
                return False
            now = await station.read_clock()
            limit = math.floor(self._share * 10) / 10  # OCPP allows one decimal
            if now is None:  # nobody could tell when a higher limit would run out
                now, limit = time.time(), 0
            try:
                if not self._will_do(station.profile, limit, now):
                    # Early enough also if the charger sets its clock by ours.
                    start = max(min(now, time.time()) - BACKDATE_SECONDS, 0)
                    self._expires = time.monotonic() + self._longest
                    await station.set_profile(Profile(limit, int(start), int(now + self.watchdog)))
                if not station.cleared:
                    await station.clear_others()
            except FAILURES as error:
                log.warning("%s did not take its profile: %r", self.name, error)
                return False
            return True

    async def keep_alive(self) -> None:
        """Once the agent has lost its lease, the share here is its fallback."""
        while True:
            if self._has_run_out or self._status not in (None, "Charging"):
                self.note_draw(0.0)  # no meter value would say so
            await asyncio.sleep(0.5 if await self.update_profile() else self.watchdog / 8)

    async def serve(self, connection: ServerConnection) -> None:
        if connection.request.path.rpartition("/")[2] != self.name:
            log.warning("a charger asked for %r, not /%s", connection.request.path, self.name)
            return
        if self._station is not None:  # it has given up on its old connection
            self._station.connection.transport.abort()
        self._station = station = Station(connection, self)
        greeting = asyncio.gather(self.update_profile(), station.ask_for("StatusNotification"))
        try:
            with contextlib.suppress(ConnectionClosed):
                await station.start()
        finally:
            if self._station is station:
                self._station = None
                self.note_status(None)
            await greeting

    def note_status(self, status: str | None) -> None:
        self._status = status
        if self.member is not None:
            self.member.set(wants=self.plugged_in)

    def note_draw(self, amps: float) -> None:
        if self.member is not None:
            is_near = abs(amps - self._share) <= TOLERANCE_AMPS
            self.member.set(draw=self._share if is_near else amps)

    @property
    def plugged_in(self) -> bool:
        return self._status in PLUGGED_IN

    @property
    def _has_run_out(self) -> bool:
        return self._station is None and time.monotonic() > self._expires + self._lag

    def _will_do(self, profile: Profile | None, limit: float, now: float) -> bool:
        """Many chargers write each profile to flash, so it stays until half its time is over."""
        if profile is None or profile.limit != limit or profile.start > now:
            return False
        return not limit or self.watchdog / 2 < profile.end - now <= self._longest


async def main(args: argparse.Namespace) -> None:
    charger = Charger(args.id, args.watchdog, args.lag)
    agent = {"min": LEAST_AMPS, "max": 0, "can_stop": True, "fallback": 0, "cost": Fair()}
    async with (
        serve(charger.serve, args.host, args.port, subprotocols=["ocpp1.6"]) as server,
        join(args.id, folder=args.folder, on_share=charger.take, **agent) as member,
    ):
        charger.member = member
        member.set(max=args.rating, wants=charger.plugged_in)
        port = server.sockets[0].getsockname()[1]
        log.info("waiting for the charger on ws://%s:%d/%s", args.host, port, args.id)
        renewing = asyncio.create_task(charger.keep_alive())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, renewing.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await renewing
        charger.member = None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", help="the agent's id, and the charger's")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on")
    parser.add_argument("--port", type=int, default=9000)
    parser.add_argument("--rating", type=float, default=16, help="the charger's most, in A")
    parser.add_argument("--watchdog", type=int, default=120, help="seconds that a profile lasts")
    parser.add_argument("--lag", type=float, default=5, help="seconds for a car to obey a limit")
    parser.add_argument("--folder", help="the agent's folder from `apportion deploy`")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    for library in ("ocpp", "websockets"):
        logging.getLogger(library).setLevel(logging.WARNING)
    asyncio.run(main(parser.parse_args()))
