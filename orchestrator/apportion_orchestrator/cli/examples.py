"""The examples that end each command's help. A test parses every one."""

# For each command: what an example does, and what follows `apportion` in it.
EXAMPLES = {
    "init": {"start a scenario of your own": "init chargers > site.yaml"},
    "run": {
        "run a scenario, and print the shares": "run site.yaml",
        "keep it up, and change it in a browser": "run site.yaml --dashboard --control",
    },
    "solve": {
        "print the cheapest shares": "solve site.yaml",
        "from a spreadsheet, to a spreadsheet": "solve units.xlsx --total 1100 --csv shares.csv",
    },
    "simulate": {
        "on a slow network that loses messages": "simulate site.yaml --loss 0.2 --delay 0.05",
        "check the guarantees in 100 storms of faults": "simulate site.yaml --faults --seeds 100",
    },
    "convert": {
        "turn a table into a scenario": "convert units.csv --total 1100 --out site.yaml",
    },
    "schema": {"save it for an editor": "schema > scenario.schema.json"},
    "broker": {
        "on this machine's port 1883": "broker",
        "on another port, keeping its retained messages": "broker --port 1884 --state state",
    },
    "orchestrate": {
        "on the local broker": "orchestrate site.yaml",
        "on another, remembering live changes": (
            "orchestrate site.yaml --broker mqtt://hub.local --state state"
        ),
        "and show it in Home Assistant": "orchestrate site.yaml --home-assistant",
    },
    "node": {
        "run two agents that the scenario lists": "node van left",
        "run your program with each share": "node van --exec ./set-current --phases 3",
        "run one that keeps its cost to itself": "node --agent van.yaml --broker mqtt://hub.local",
    },
    "garage": {
        "play the site of `init chargers`, and type what happens": "garage site.yaml",
        "let cars come and go by themselves": "garage site.yaml --traffic",
    },
    "status": {
        "show the shares": "status",
        "in a script: wait until they are settled": "status --wait 10 --json",
    },
    "health": {
        "check the orchestrator": "health",
        "check a node": "health van --timeout 6",
        "check that the meter is heard": "health --feed",
        "check one of three orchestrators": "health --replica 2",
        "wait until any one host may be lost": "health --intact --timeout 60",
    },
    "set": {
        "a new total": "set total 40",
        "a smaller fuse": "set group garage max=10",
        "new limits for one agent": "set agent van min=6 max=10 --broker mqtt://hub.local",
        "a new cost": "set agent van 'cost={kind: fair, priority: 2}'",
        "whom a robot hears, where links are reported": "set agent r1 hears=r2,r3",
    },
    "reload": {"after an edit of the scenario": "reload"},
    "forget": {"a guest is gone for good": "forget visitor"},
    "watch": {
        "follow the shares": "watch",
        "and save them for `apportion plot`": "watch --record day.jsonl",
    },
    "dashboard": {
        "serve http://127.0.0.1:8080/": "dashboard",
        "with fields that set the total and the limits": "dashboard --control --port 8081",
    },
    "plot": {"draw a recording": "plot day.jsonl --out day.svg"},
    "deploy": {
        "for machines that reach the broker by this name": (
            "deploy site.yaml --out site --broker-host hub.local"
        ),
        "three hosts, of which any one may be lost; the scenario has `orchestrators: 3`": (
            "deploy site.yaml --out site --broker-host 10.0.0.1,10.0.0.2,10.0.0.3"
        ),
        "each node runs your program with its share": (
            "deploy site.yaml --out site --exec ./set-current --phases 3"
        ),
        "after a robot was stolen": "deploy site.yaml --out site --replace agents/a1",
    },
}


def examples_of(command: str) -> str:
    lines = ["examples:"]
    for purpose, arguments in EXAMPLES.get(command, {}).items():
        lines += [f"  # {purpose}", f"  apportion {arguments}"]
    return "\n".join(lines)
