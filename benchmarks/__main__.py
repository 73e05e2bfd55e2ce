"""Run as ``python -m benchmarks [TOPIC ...]``, or by ``make bench``."""

import argparse
import platform
import re
import sys
import traceback
from importlib import import_module
from pathlib import Path

from bayes_ssm.runtime.parallel import usable_cores

from .environments import ROOT
from .table import HEADINGS, markdown

TOPICS = (
    "likelihood",
    "nile",
    "gibbs_sweep",
    "mixing",
    "records",
    "variances",
    "plant",
    "margins",
    "tuning",
    "tokyo",
    "particles",
    "hmm",
    "scaling",
    "many",
    "forecasts",
)


def hardware() -> str:
    """Name the processor and the system."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = found[1] if found else platform.machine()
    return (
        f"{name}, {usable_cores()} cores, {platform.system()}, Python {platform.python_version()}"
    )


def main() -> None:
    """Run the topics, print their tables and save them."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="Time bayes-ssm and peers."
    )
    parser.add_argument("topics", nargs="*", choices=TOPICS, help="by default, all")
    chosen = parser.parse_args().topics
    rows, others, failed = [], [], []
    for topic in chosen or TOPICS:
        print(f"Timing {topic}", file=sys.stderr)
        try:
            module = import_module(f"benchmarks.{topic}")
            if hasattr(module, "table"):
                others.append(module.table())
                continue
            for row in module.rows():
                rows.append(row.cells())
                print(f"  {row.work}: {rows[-1][4]} times {row.peer}", file=sys.stderr)
        except Exception:  # keep the minutes spent on the other topics
            traceback.print_exc()
            failed.append(topic)
    parts = [hardware(), *([markdown(HEADINGS, rows)] if rows else []), *others]
    path = ROOT / "results" / f"{'-'.join(['speed', *chosen])}.md"
    path.parent.mkdir(exist_ok=True)
    text = "\n\n".join(parts)
    path.write_text(text + "\n", encoding="utf-8")
    print(f"\n{text}\n\nSaved as {path.relative_to(ROOT)}")
    if failed:
        sys.exit(f"These failed, and their errors are above: {', '.join(failed)}")


main()
