# Mosquitto, set up for Apportion. Build it from the root:
#   docker build -f broker/Dockerfile -t apportion-broker .
ARG BASE=debian:trixie-slim

FROM $BASE
# The user is made first, so that its id does not depend on the base. 1883 is also its id in
# Eclipse's image. The clients are for health checks.
RUN useradd --uid 1883 --user-group --no-create-home --home-dir /var/lib/mosquitto mosquitto \
 && apt-get update \
 && apt-get install -y --no-install-recommends mosquitto mosquitto-clients \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o mosquitto -g mosquitto /var/lib/mosquitto

COPY --chown=mosquitto broker/mosquitto.conf /etc/mosquitto/mosquitto.conf
USER 1883:1883
WORKDIR /var/lib/mosquitto
CMD ["mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]
