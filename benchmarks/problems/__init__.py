"""Test problems and workloads."""

import os
from pathlib import Path


class MissingData(FileNotFoundError):
    pass


def data_path(*parts: str) -> Path:
    """A public reference file, in the checkout's `data` unless `JAXLM_DATA` names a folder."""
    folder = os.environ.get("JAXLM_DATA") or Path(__file__).resolve().parents[2] / "data"
    path = Path(folder).joinpath(*parts)
    if not path.exists():
        raise MissingData(f"{'/'.join(parts)} is missing. CONTRIBUTING.md says how to get it.")
    return path
