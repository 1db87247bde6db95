"""`tweezer list` of 1,000 runs, beside a program that only reads and parses their JSON files.

Both are whole processes, and take turns. The aim is a ratio of at most 3.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tweezer_hil as th

RUNS, TURNS, MOST = 1000, 9, 3
READ = "import json, pathlib\nfor file in pathlib.Path('runs').glob('*/*.json'): json.loads(file.read_bytes())"
COMMANDS = {"reading": ["-c", READ], "tweezer list": ["-m", "tweezer_hil", "list"]}


def lay_out(home: Path) -> None:
    """Copies of one run and its summary, which differ in three keys. Every tenth has a note."""
    run = th.run("vdp24", home / "original", overrides={"loop.duration_s": 10})
    summary = json.dumps(th.analyze(run).summary(), indent=1)
    for k in range(RUNS):
        folder = home / "runs" / f"{k:04}"
        folder.mkdir(parents=True)
        config = run.meta["config"]
        config["control"] |= {"ks": k % 10 / 10, "ka": float(k % 7)}
        config["plant"]["sim"]["seed"] = k
        (folder / "run.json").write_text(json.dumps(run.meta, indent=1))
        (folder / "summary.json").write_text(summary)
        shutil.copy(run.folder / "status.json", folder)
        for name in ("rows.bin", "config.toml", "report.html", "report.png"):  # Neither program opens them.
            (folder / name).touch()
        if k % 10 == 0:
            th.Run(folder).add_note("moved the probe")


def main() -> None:
    times_s: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as home:
        lay_out(Path(home))
        for _ in range(TURNS):
            for name, words in COMMANDS.items():
                started = time.perf_counter()
                done = subprocess.run([sys.executable, *words], cwd=home, capture_output=True, check=True)
                times_s[name].append(time.perf_counter() - started)
        assert len(done.stdout.splitlines()) == RUNS + 1
    for name, each in times_s.items():
        print(f"{name}: {statistics.median(each):.3f} s, from {min(each):.3f} to {max(each):.3f} s")
    reading_s, listing_s = map(statistics.median, times_s.values())
    print(f"ratio {listing_s / reading_s:.2f}")
    sys.exit(listing_s > MOST * reading_s)


if __name__ == "__main__":
    main()
