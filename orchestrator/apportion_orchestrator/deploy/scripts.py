"""The shell scripts of a folder. `start` runs its part, however it is installed."""

import shlex

from apportion.model.names import key_of
from apportion_orchestrator.deploy import parts
from apportion_orchestrator.deploy.home_assistant import FLAGS, Access
from apportion_orchestrator.deploy.parts import Part

_HERE = """\
set -eu
here=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
"""
_STATE = "state=${APPORTION_STATE:-$here/state}"
_SCENARIO = f"""\
scenario=${{APPORTION_DEPLOY_SCENARIO:-$here/{parts.SCENARIO_FILE}}}
if [ ! -r "$scenario" ]; then
  echo "$0: cannot read $scenario, so an edit will need a restart" >&2
  scenario=$here/{parts.SCENARIO_FILE}
fi
"""
_SBIN = "/usr/local/sbin:/usr/sbin:/opt/homebrew/sbin"


def start(part: Part, *, described: bool, home_assistant: Access | None) -> str:
    """`described` says that deploy writes the agent's file, and so that the id is in it."""
    if part.role == "broker":
        return _start_broker(part)
    if part.role == "observer":
        purpose, setup = "Follows the cluster: on a terminal, or else as JSON lines.", ""
        command = 'watch "$@"'
    elif part.role == "orchestrator":
        purpose, setup = "Runs the orchestrator.", f"{_STATE}\n"
        flag = f" {FLAGS[home_assistant]}" if home_assistant else ""
        if part.number:
            flag += f" --replica {part.number}"
        setup += _SCENARIO
        command = f'orchestrate "$scenario" --state "$state"{flag} "$@"'
    else:
        purpose, setup = "Runs this agent's node.", f"{_STATE}\n{_program(part)}"
        flags = f'--agent "$here/{parts.AGENT_FILE}" --state "$state" "$@"'
        # All after --exec is the program's, so the id goes first, unless it would pass for a flag.
        if not part.key.startswith("-"):
            command = f"node {part.key} {flags}"
        elif described or part.program:
            command = f"node {flags}"
        else:
            command = f"node {flags} -- {part.key}"
    return f"""\
#!/bin/sh
# {purpose}
{_HERE}{setup}exec /bin/sh "$here/ctl" {command}
"""


def _program(part: Part) -> str:
    """A user's command is written only here, so that no unit or compose file must quote it."""
    if part.program is None:
        return ""
    words = [shlex.quote(word) for word in part.program.words]
    if part.program.shipped:
        words[0] = f'"${{APPORTION_DEPLOY_PROGRAM:-$here/{parts.PROGRAM_FILE}}}"'
    return f"""\
export APPORTION_AGENT={part.key}
# An --exec among this script's arguments takes the place of this one.
case " $* " in
  *" --exec "*) ;;
  *) set -- "$@" --exec {" ".join(words)} ;;
esac
"""


def _start_broker(part: Part) -> str:
    if part.is_nats:
        needed, config = "nats-server", parts.NATS_CONFIG
        program = '"${APPORTION_DEPLOY_NATS:-nats-server}"'
        path = f"""\
# The machine's own comes before one that pip brought, whose data an older one could not read.
PATH={_SBIN}:/usr/local/bin:/opt/homebrew/bin:$PATH"""
        linked = " ".join(file for file in part.needs if file.endswith(".pem"))
        run = f"""\
# On several cores, NATS 2.10 now and then starts so that the other servers never hear its votes.
case $({program} --version) in *v2.10.*) export GOMAXPROCS="${{GOMAXPROCS:-1}}" ;; esac
# NATS finds its files, and keeps its data, in its working directory.
cd -- "$state"
if [ "$(pwd)" != "$here" ]; then
  for file in {linked}; do ln -sf "$here/$file" "$file"; done
fi
exec {program} -c "$config"
"""
    else:
        needed, config = "Mosquitto 2", parts.CONFIG
        program, path = "mosquitto", f"PATH=$PATH:{_SBIN}"
        run = """\
# Mosquitto 2.1 follows no link to its access rules, and a reload would miss a change to a copy.
# So it runs in this folder, on the files themselves, and is told where to keep its data.
state=$(CDPATH='' cd -- "$state" && pwd)
{
  grep -q '^persistence_location ' "$config" || printf 'persistence_location %s/\\n' "$state"
  cat "$config"
} >"$state/running.conf"
cd -- "$here"
exec mosquitto -c "$state/running.conf"
"""
    return f"""\
#!/bin/sh
# Runs the broker. An argument names another configuration in this folder.
{_HERE}{_STATE}
{path}
if ! command -v {program} >/dev/null; then
  echo "$0: {needed} is not installed" >&2
  exit 1
fi
config=$here/${{1:-{config}}}
umask 077
mkdir -p -- "$state"
{run}"""


def ctl(cluster: str, url: str) -> str:
    return f"""\
#!/bin/sh
# Runs `apportion ARGUMENTS` on this cluster, with this folder's identity.
{_HERE}if ! command -v apportion >/dev/null; then
  echo "$0: the command apportion is not on PATH" >&2
  exit 1
fi
unset APPORTION_USERNAME APPORTION_PASSWORD APPORTION_PASSWORD_FILE
export APPORTION_BROKER="${{APPORTION_DEPLOY_BROKER:-{url}}}"
export APPORTION_CLUSTER={key_of(cluster)}
export APPORTION_CA_FILE="$here/{parts.CA_CERT}"
export APPORTION_CERT_FILE="$here/{parts.CERT}"
export APPORTION_KEY_FILE="$here/{parts.KEY}"
[ "${{1:-}}" != dashboard ] || export APPORTION_STATE="${{APPORTION_STATE:-$here/state}}"
exec apportion "$@"
"""
