"""Run the calibration studies on all cores, and write their tables and the rank plot."""

import argparse
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ssm.runtime.parallel import usable_cores
from bayes_ssm.runtime.progress import progress

from . import coverage, plants, ranks
from .cases import CASES

LENGTHS = {"coverage-50": 50, "coverage-200": 200}


def one_record(study: str, seed: int) -> dict[str, Any]:
    """Simulate and fit one record."""
    logging.disable(logging.WARNING)
    rng = np.random.default_rng([seed, *study.encode()])
    if study in plants.GROUPS:
        return plants.one_plant(study, rng)
    if study in LENGTHS:
        found = coverage.intervals(LENGTHS[study], rng)
        return {
            f"{k} {end}": x[i] for k, x in found.items() for i, end in enumerate(("low", "high"))
        }
    return {name: ranks.rank(*pair, rng) for name, pair in CASES[study](rng).items()}


def coverage_rows(study: str, table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each method's share of intervals that hold the truth, and their median width."""
    for method in (name.removesuffix(" low") for name in table.columns[::2]):
        low, high = table[f"{method} low"], table[f"{method} high"]
        covers = (low <= 0) & (high >= 0)
        summary = {"covers": covers.mean(), "se": covers.sem(), "width": (high - low).median()}
        yield {"N": LENGTHS[study], "method": method, "records": len(table), **summary}


def main() -> None:
    """Exit with an error if a sampler fails its test of uniformity."""
    parser, known = argparse.ArgumentParser(description=__doc__), [*CASES, *LENGTHS, *plants.GROUPS]
    parser.add_argument("studies", nargs="*", choices=known, help="by default, all")
    parser.add_argument("--records", type=int, default=200, help="plant groups get a quarter")
    parser.add_argument("--cores", type=int, default=usable_cores())
    parser.add_argument("--out", type=Path, default=Path("results/calibration"))
    parser.add_argument("--resume", action="store_true", help="reuse the tables in --out")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    tables = {}
    with ProcessPoolExecutor(options.cores, get_context("spawn")) as pool:
        for study in options.studies or known:
            path = options.out / f"{study}.csv"
            if not (options.resume and path.exists()):
                rows = []
                count = options.records // 4 if study in plants.GROUPS else options.records
                with progress(study, count) as advance:
                    for row in pool.map(partial(one_record, study), range(count)):
                        rows.append(row)
                        advance()
                pd.DataFrame(rows).to_csv(path, index=False)
            tables[study] = pd.read_csv(path)

    if rows := [row for x in LENGTHS if x in tables for row in coverage_rows(x, tables[x])]:
        print(pd.DataFrame(rows).round(3).to_string(index=False))
    if groups := {x: plants.summarise(tables[x]) for x in plants.GROUPS if x in tables}:
        print(pd.DataFrame(groups).T.round(3).to_string())
    if cases := {name: table for name, table in tables.items() if name in CASES}:
        summary = pd.DataFrame([ranks.summarise(table) for table in cases.values()], list(cases))
        print(summary.round(3).to_string())
        ranks.plot(cases, options.out / "ranks.png")
        sys.exit(0 if summary["passes"].all() else "a sampler is not calibrated")
