"""Reads an agent's folder of `apportion deploy`, for a program that takes the place of its `start`.

The folder's scripts are the only record of the broker, the cluster and the id that every release
has written. They are read, never run.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from apportion.model.errors import InputError
from apportion.model.names import KEY_PATTERN, key_of
from apportion.model.wording import quote

MAX_SCRIPT_BYTES = 1024 * 1024

_BROKER = re.compile(r'^export APPORTION_BROKER="\$\{APPORTION_DEPLOY_BROKER:-(\S+)\}"$', re.M)
_CLUSTER = re.compile(rf"^export APPORTION_CLUSTER=({KEY_PATTERN})$", re.M)
_NODE = re.compile(
    rf'^exec .*/ctl" node (?:({KEY_PATTERN}) )?--agent .*?(?: -- ({KEY_PATTERN}))?$', re.M
)


@dataclass(frozen=True)
class AgentFolder:
    folder: Path
    broker: str
    cluster: str
    key: str | None

    @property
    def state(self) -> Path:
        return Path(os.environ.get("APPORTION_STATE") or self.folder / "state")

    def fields(self, name: str | None) -> dict[str, object]:
        """What the folder says of its agent. `name` is the id that the program expects."""
        from apportion.files.readers import load_agent  # YAML, which no other `join` needs

        file, key = self.folder / "agent.yaml", self.key
        fields: dict[str, object] = {} if key is None else {"id": key}
        if file.exists():
            agent = load_agent(file, default_id=key or name)
            fields = {field: getattr(agent, field) for field in agent.model_fields_set}
            key = key or key_of(agent.id)
        for said in (fields.get("id"), name):
            if key is not None and isinstance(said, str) and key_of(said) != key:
                raise InputError(f"{self.folder}: is the folder of {quote(key)}, not {quote(said)}")
        return fields


def read_folder(path: str | Path) -> AgentFolder:
    """`site/a3` serves for `site/agents/a3`."""
    folder = Path(path).absolute()  # the program may change its directory before a reconnection
    try:
        if not folder.exists() and (longer := folder.parent / "agents" / folder.name).is_dir():
            folder = longer
        if not folder.is_dir():
            raise InputError(f"{path}: there is no such folder")
        ctl, start = _script(folder / "ctl"), _script(folder / "start")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
    if (node := _NODE.search(start)) is None:
        raise InputError(
            f"{path}: is no agent's folder; give one of those under agents/ in what "
            "`apportion deploy` wrote"
        )
    broker, cluster = _BROKER.search(ctl), _CLUSTER.search(ctl)
    if broker is None or cluster is None:
        raise InputError(f"{folder / 'ctl'}: is missing or changed; run `apportion deploy` again")
    url = os.environ.get("APPORTION_DEPLOY_BROKER") or broker[1]
    return AgentFolder(folder, url, cluster[1], node[1] or node[2])


def _script(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(MAX_SCRIPT_BYTES).decode(errors="replace").replace("\r\n", "\n")
