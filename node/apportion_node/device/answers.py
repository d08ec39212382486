"""What a device has last said of itself: whether it wants a share, and what it takes."""

import math

from apportion.model.device import Device
from apportion.model.readings import NoReading
from apportion.protocol.machine import Outbox, Publish, Received, Sensed
from apportion.protocol.wire.codec import encode_number
from apportion.protocol.wire.topics import outside

PUBLISH_SECONDS = 0.25


class Answers:
    def __init__(self, topic: str, out: Outbox) -> None:
        """The draw is passed on at this `topic`."""
        self.device: Device | None = None
        self.wants: bool | None = None
        self.draw: float | None = None  # None while it is missing or stale
        self.silent = False
        self._topic, self._out = topic, out
        self._heard_at = self._drawn_at = math.inf
        self._unpublished = self._retained = False
        self._publish_at = -math.inf

    @property
    def deadline(self) -> float:
        due = self._publish_at if self._unpublished else math.inf
        if self.device is None or self.device.expires is None or self.silent:
            return due
        return min(due, min(self._heard_at, self._drawn_at) + self.device.expires)

    def wire(self, device: Device | None) -> None:
        """What was heard stands for as long as it would be read in the same place."""
        old, self.device = self.device, device
        if (old and old.wants) != (device and device.wants):
            self.wants = None
        if (old and old.draw) != (device and device.draw):
            self._forget_draw()
            self._retained = True  # an earlier process may have left one
        if (old and old.expires) != (device and device.expires):
            self.silent, self._heard_at = False, math.inf

    def read(self, message: Received, now: float) -> Sensed | None:
        """A retained message has an unknown age. It tells of a plug, which few devices repeat."""
        if self.device is None:
            return None
        said = {}
        for key, sensor in self.device.readings.items():
            if outside(sensor.topic) == message.topic and (key == "wants" or not message.retained):
                try:
                    said[key] = sensor.read(message.payload)
                except NoReading as error:
                    if key != "actual":  # which has its own account
                        self._out.warn_rarely(key, f"{sensor.topic} has no `{key}`: {error}", now)
        wants = bool(said["wants"]) if "wants" in said else None
        return Sensed(said.get("draw"), wants) if said else None

    def take(self, reading: Sensed, now: float, *, live: bool) -> None:
        if reading.wants is not None:
            self.wants = reading.wants
        if reading.draw is not None:
            self.draw, self._drawn_at, self._unpublished = reading.draw, now, True
        if live:
            if self.silent:
                self._out.info("the device reports again")
            self.silent, self._heard_at = False, now

    def watch(self, now: float) -> None:
        """Time the readings, from the first call of this on."""
        if self.device is None or (expires := self.device.expires) is None:
            return
        self._heard_at = min(self._heard_at, now)
        if now >= self._drawn_at + expires:
            self._forget_draw()
        if now >= self._heard_at + expires and not self.silent:
            self.silent = True
            self._out.warn_rarely("silent", f"no reading from the device for {expires:g} s", now)

    def publish(self, now: float, *, live: bool, leaving: bool) -> None:
        """A draw that could not go out at its time never does, since it would pass for fresh."""
        if not live:
            self._unpublished = False
        elif self.draw is None or leaving:
            if self._retained:
                self._out.clear(self._topic)
            self._unpublished = self._retained = False
        elif self._unpublished and now >= self._publish_at:
            if now <= self._drawn_at + 4 * PUBLISH_SECONDS:
                self._out.add(Publish(self._topic, encode_number(self.draw), retain=True))
            self._unpublished, self._retained = False, True
            self._publish_at = now + PUBLISH_SECONDS

    def _forget_draw(self) -> None:
        self.draw, self._drawn_at, self._unpublished = None, math.inf, False
