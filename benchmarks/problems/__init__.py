"""Test problems and workloads."""

import os
from pathlib import Path


class MissingData(FileNotFoundError):
    pass


def data_path(*parts: str) -> Path:
    """A public reference file. These are not part of the project."""
    beside = Path(__file__).resolve().parents[3] / "shared" / "data"
    path = Path(os.environ.get("JAXLM_DATA", beside)).joinpath(*parts)
    if not path.exists():
        raise MissingData(f"reference data {'/'.join(parts)} not found; set JAXLM_DATA")
    return path
