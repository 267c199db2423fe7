"""C written for the `spots` model alone, as the limit of a batch's speed."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

_SOURCE = Path(__file__).with_name("spots.c")
_OPTIMISE = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC".split()


def spots_in_c(dtype: type) -> Callable[[float], Callable] | None:
    """A solver for each tolerance, on all cores. None if it cannot be built here."""
    real, suffix = ("double", "") if dtype is np.float64 else ("float", "f")
    names = [f"-DR={real}", f"-DEXP=exp{suffix}", f"-DSQRT=sqrt{suffix}"]
    # OpenMP's idle threads would otherwise spin, and slow whichever solver runs next.
    os.environ["OMP_WAIT_POLICY"] = "passive"
    with tempfile.TemporaryDirectory() as folder:
        commands = (
            ["gcc", *_OPTIMISE, *names, "-c", str(_SOURCE)],
            # Linking with -ffast-math would change the whole process's rounding.
            "gcc -shared -fopenmp spots.o -o spots.so -lmvec -lm".split(),
        )
        if not shutil.which("gcc") or any(subprocess.call(c, cwd=folder) for c in commands):
            return None
        fit = ctypes.CDLL(str(Path(folder, "spots.so"))).fit
    table = np.ctypeslib.ndpointer(dtype, ndim=2, flags="C")
    fit.argtypes = ctypes.c_long, table, table, np.ctypeslib.as_ctypes_type(dtype)
    fit.restype = None

    def solver(tolerance: float) -> Callable:
        def solve(starts: np.ndarray, data: np.ndarray) -> np.ndarray:
            x = np.array(starts)
            fit(len(x), np.asarray(data), x, tolerance)
            return x

        return solve

    return solver
