"""Whether a run may continue a stored result: their settings and fingerprints must agree."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc import __version__
from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.libraries import MPI

# The setting that holds, as JSON, a fingerprint for each of the arrays that define the model.
FINGERPRINTS = "case_fingerprints"


def fingerprint(
    comm: MPI.Comm | None, places: np.ndarray, values: np.ndarray, size: int
) -> list[float]:
    """Return an array's norm and two weighted sums: unlike a hash, they survive rounding.

    This rank has the `values` at these `places`, of `size` in all. With a `comm` it is collective.
    """

    def total(own: Any) -> Any:
        return own if comm is None else np.sum(comm.allgather(own), axis=0)

    filled = np.where(known := np.isfinite(values), values, 0.0)
    norm, phase = float(np.sqrt(total(filled @ filled))), places * (1 + np.sqrt(5.0))
    filled[~known] = norm / np.sqrt(size) or 1.0
    return [norm, *total(np.array([np.cos(phase), np.sin(phase)]) @ filled).tolist()]


def require_same_settings(
    path: Path,
    stored: Mapping[str, Any],
    now: Mapping[str, Any],
    tolerance: Callable[[str], float],
    hint: Callable[[list[str]], str] = lambda _: "",
) -> None:
    """Refuse to resume, and name each setting that differs.

    `tolerance` gives each fingerprint's relative one, and `hint` advice on those that differ.
    """
    differences: list[str] = []
    advice = ""
    for name, value in now.items():
        old = stored.get(name)
        if name == FINGERPRINTS:
            if not differences and (arrays := _differing(old or "{}", value, tolerance)):
                differences.append(f"the case differs in {', '.join(arrays)}")
                advice = hint(arrays)
        elif not _same(old, value):
            label = name.replace("_", "-").replace("cells-", "the number of cells along ")
            differences.append(f"{label} is {_shown(old)} there and {_shown(value)} here")
    if (version := stored.get("hesspetsc_version", __version__)) != __version__:
        advice += (
            f" Version {version} made it. If you have changed nothing, the changelog lists what "
            "has been corrected since, and the run must start again."
        )
    if differences:
        raise InputError(
            f"{path} cannot be resumed: {'; '.join(differences)}. Repeat its case and settings, "
            f"or choose another `output`.{advice}"
        )


def _differing(stored: str, present: str, tolerance: Callable[[str], float]) -> list[str]:
    """Return the names of the fingerprints that differ."""
    old, new = json.loads(stored), json.loads(present)
    return [
        name
        for name in {**old, **new}
        if name not in old
        or name not in new
        or not np.allclose(old[name], new[name], rtol=0, atol=tolerance(name) * new[name][0])
    ]


def _same(old: Any, new: Any) -> bool:
    if old is None or new is None or isinstance(new, str):
        return bool(old == new)
    return np.size(old) == np.size(new) and bool(np.allclose(old, new, rtol=1e-12, atol=0))


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value)
