"""Rerun the benchmarks on the default device: `python -m benchmarks [name ...]`."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib

from .harness import Report
from .problems import MissingData

NAMES = [
    "batches",
    "fields",
    "scaling",
    "single",
    "startup",
    "large",
    "constraints",
    "projection",
    "errors",
    "training",
    "assimilation",
    "posterior",
    "plain",
    "survey",
    "split",
    "geometry",
    "reference",
    "trust",
    "papers",
    "studies",
    "gpu",
    "device",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "results")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark is called {unknown.pop()}")

if len(arguments.names) == 1:
    jax.config.update("jax_enable_x64", True)
    if arguments.names == ["gpu"]:
        # With no device, the CUDA plugin must not look for one, nor a peer's checks call back.
        jax.config.update("jax_platforms", "cpu")
        os.environ["EQX_ON_ERROR"] = "nan"
    # A first call must include the driver's compilation of a kernel.
    os.environ["CUDA_CACHE_DISABLE"] = "1"
    matplotlib.use("Agg")
    report = Report(arguments.out, arguments.names[0])
    try:
        importlib.import_module(f"benchmarks.{report.name}").main(report)
        report.save()
    except MissingData as error:
        print(f"Skipped: {error}")
else:
    # A process for each, so that none inherits another's memory or thread pools.
    command = [sys.executable, "-m", "benchmarks", "--out", str(arguments.out)]
    sys.exit(max(subprocess.call([*command, name]) for name in arguments.names or NAMES))
