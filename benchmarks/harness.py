"""Timing, and the tables and plots that the docs show."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float  # the median, once compiled
    first: float  # the first call, compilation included


def once(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def timed(run: Callable[[], Any], repeats: int = 3) -> Timing:
    result, first = once(run)
    return Timing(result, statistics.median(once(run)[1] for _ in range(repeats)), first)


def in_turns(runs: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    """Median times of compiled runs. They alternate, so a drift in the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            until = time.perf_counter() + 0.6
            while time.perf_counter() < until:
                times[name].append(once(run)[1])
    return {name: statistics.median(mine) for name, mine in times.items()}


def as_on_accelerator(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under `jit` on the CPU, with the program that XLA gets for an accelerator."""

    def traced(*args: Any) -> Any:
        with mock.patch.dict(os.environ, JAXLM_COMPILER="lockstep"):
            return function(*args)

    return jax.jit(traced)


def peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_own_process(function: Callable[..., None], *args: object) -> list[float]:
    """The numbers that the function prints in a fresh float64 process, whose memory is its own."""
    code = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        f"from {function.__module__} import {function.__name__} as run; run(*{args!r})"
    )
    return list(map(float, subprocess.check_output([sys.executable, "-c", code]).split()))


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"


def _hardware() -> str:
    device = jax.devices()[0]
    return processor() if device.platform == "cpu" else device.device_kind


class Report:
    """One Markdown page, printed as it grows."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder = folder / ("jax-" + ".".join(jax.__version__.split(".")[:2]))
        self.folder.mkdir(parents=True, exist_ok=True)
        self.name, self.lines = name, [f"# Benchmark: {name}"]
        self.text(
            f"Written by `python -m benchmarks {name}` on {_hardware()}, "
            f"with JAX {jax.__version__} and Python {platform.python_version()}."
        )

    def _add(self, *lines: str) -> None:
        self.lines += lines
        print("\n".join(lines), flush=True)

    def text(self, paragraph: str) -> None:
        self._add("", paragraph)

    def table(self, title: str, note: str, *columns: str) -> None:
        self._add("", f"## {title}", "", note, "")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: object) -> None:
        shown = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
        self._add("| " + " | ".join(shown) + " |")

    def plot(self, figure: Any, stem: str, description: str) -> None:
        figure.savefig(self.folder / f"{stem}.png", dpi=110)
        self.text(f"![{description}]({stem}.png)")

    def save(self) -> None:
        (self.folder / f"{self.name}.md").write_text("\n".join(self.lines) + "\n")
