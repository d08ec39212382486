"""A part's systemd unit."""

from apportion_orchestrator.deploy.parts import PROGRAM_FILE, SCENARIO_FILE, Part, project_name

MAX_CREDENTIAL_BYTES = 2**20  # what systemd hands to one service


def unit_name(cluster: str, part: Part) -> str:
    return f"{project_name(cluster)}-{part.service}"


def home(cluster: str, part: Part) -> str:
    """Where the unit expects the folder."""
    return f"/etc/apportion/{unit_name(cluster, part)}"


def unit(cluster: str, part: Part) -> str:
    name = unit_name(cluster, part)
    credentials = "\n".join(
        f"LoadCredential={file}:{home(cluster, part)}/{file}" for file in part.needs
    )
    running = "Restart=always\nRestartSec=2"
    if not part.is_nats:  # from NATS that status means a crash, not bad input
        running += "\nRestartPreventExitStatus=2"
    if part.role != "observer":
        running += f"""
StateDirectory={name}
StateDirectoryMode=0700
Environment=APPORTION_STATE=%S/{name}"""
    if part.role == "broker":
        running += "\nLimitNOFILE=65536"
    if part.program is not None:  # SIGTERM is for the node, which still needs its program then
        running += "\nKillMode=mixed"
    if part.ships_program:  # a credential cannot be run
        running += f"\nEnvironment=APPORTION_DEPLOY_PROGRAM={home(cluster, part)}/{PROGRAM_FILE}"
    if part.role == "orchestrator" and not part.number:  # a credential is as it was at the start
        running += f"""
ExecReload=/bin/kill -HUP $MAINPID
Environment=APPORTION_DEPLOY_SCENARIO={home(cluster, part)}/{SCENARIO_FILE}"""
    return f"""\
[Unit]
Description=Apportion {part.service}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
ExecStart=/bin/sh ${{CREDENTIALS_DIRECTORY}}/start
{running}

# It runs as a user of its own, and gets a private copy of these files each time that it starts.
DynamicUser=yes
{credentials}

CapabilityBoundingSet=
PrivateDevices=yes
ProtectControlGroups=yes
ProtectHome=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes

[Install]
WantedBy=multi-user.target
"""
