"""Time and peak memory for reading and solving 10,000 and 100,000 agents, in each format.

Each figure comes from a fresh process. Time is CPU time. Start-up is
left out of both time and memory, since it would flatter the ratio, which should be at most 12.
"""

import json
import random
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.figures import Figure, duration

FORMATS = ("yaml", "json", "csv", "xlsx", "m")
SIZES = (10_000, 100_000)
TARGET_RATIO = 12
_HEADER = ("id", "min", "max", "c2", "c1", "c0")
_LOAD_PER_AGENT = 100


def measure() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix in FORMATS:
            paths = {n: _write(Path(folder, f"{n}.{suffix}"), n) for n in (10, *SIZES)}
            seconds, mib = zip(*_side_by_side(paths), strict=True)
            slower, larger = seconds[1] / seconds[0], mib[1] / mib[0]
            figures.append(
                Figure(
                    f"`.{suffix}`, 100,000 agents against 10,000",
                    f"{duration(seconds[1])}: {slower:.1f}×; {mib[1]:.0f} MiB: {larger:.1f}×",
                    target=f"≤ {TARGET_RATIO}×",
                    met=max(slower, larger) <= TARGET_RATIO,
                )
            )
    return figures


def _side_by_side(paths: dict[int, Path]) -> tuple[list[float], list[float]]:
    """The small runs go on for as long as the large one, so both meet the same machine."""
    small, large = SIZES
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_spawn, paths[10], paths[large], large)
        runs = [_spawn(paths[10], paths[small], small)]
        while not running.done():
            runs.append(_spawn(paths[10], paths[small], small))
    return [statistics.mean(column) for column in zip(*runs, strict=True)], running.result()


def _write(path: Path, count: int) -> Path:
    draw = random.Random(count).uniform
    ranges = ((0, 50), (150, 400), (0.001, 0.05), (5, 40), (0, 500))
    rows = [(f"g{k + 1}", *(round(draw(*span), 4) for span in ranges)) for k in range(count)]
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in (_HEADER, *rows):
            sheet.append(row)
        book.save(path)
    else:
        path.write_text("\n".join(_lines(path.suffix, rows)) + "\n", encoding="utf-8")
    return path


def _lines(suffix: str, rows: list[tuple]) -> list[str]:
    if suffix == ".csv":
        return [",".join(map(str, row)) for row in (_HEADER, *rows)]
    if suffix == ".m":
        gen = [f"1 0 0 0 0 1 100 1 {high} {low};" for _, low, high, *_ in rows]
        costs = [f"2 0 0 3 {c2} {c1} {c0};" for *_, c2, c1, c0 in rows]
        return ["mpc.gen = [", *gen, "];", "mpc.gencost = [", *costs, "];"]
    agents = [
        json.dumps(
            {"id": name, "min": low, "max": high}
            | {"cost": {"kind": "polynomial", "c2": c2, "c1": c1, "c0": c0}}
        )
        for name, low, high, c2, c1, c0 in rows
    ]
    if suffix == ".json":
        return ['{"agents": [', ",\n".join(agents), "]}"]
    return ["agents:", *("- " + agent.replace('"', "") for agent in agents)]


def _spawn(warm_up: Path, path: Path, count: int) -> list[float]:
    command = [sys.executable, "-m", __name__, str(warm_up), str(path), str(count)]
    figures: list[float] = json.loads(subprocess.check_output(command))
    return figures


def _peak_mib() -> float:
    if sys.platform == "linux":  # where ru_maxrss starts at the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _child(warm_up: str, path: str, count: int) -> None:
    from apportion import load, solve

    solve(load(warm_up, total=10 * _LOAD_PER_AGENT))
    memory, start = _peak_mib(), time.process_time()
    result = solve(load(path, total=count * _LOAD_PER_AGENT))
    figures = [time.process_time() - start, _peak_mib() - memory]
    if len(result.agents) != count:
        raise SystemExit(f"{path}: read {len(result.agents)} agents, not {count}")
    print(json.dumps(figures))


if __name__ == "__main__":
    _child(sys.argv[1], sys.argv[2], int(sys.argv[3]))
