"""Print the benchmarks as a Markdown table: `python tests/benchmarks/run.py [topic ...]`."""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    files = sorted(Path(__file__).parent.glob("bench_*.py"))
    print("| work | against | ours | theirs | ratio | target |\n|---|---|---|---|---|---|")
    for topic in sys.argv[1:] or [file.stem.removeprefix("bench_") for file in files]:
        for row in importlib.import_module(f"bench_{topic}").run():
            print(row, flush=True)
