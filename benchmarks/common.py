"""Parallel replications, and tables for the manual."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

TABLES = Path(__file__).parent.parent / "doc" / "tables"


def replications(default: int) -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--replications", type=int, default=default)
    return parser.parse_args().replications


def replicate(function: Callable[[Any], Any], seeds: Iterable[Any], label: str) -> list[Any]:
    seeds = list(seeds)
    results = Parallel(-1, return_as="generator")(delayed(function)(seed) for seed in seeds)
    return list(tqdm(results, desc=label, total=len(seeds), mininterval=2))


def publish(name: str, table: pd.DataFrame) -> None:
    TABLES.mkdir(exist_ok=True)
    table.to_csv(TABLES / f"{name}.csv", index=False)
    print(table.to_string(index=False), end="\n\n", flush=True)
