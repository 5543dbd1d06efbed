"""What a result records of its case and settings, and whether a later run may continue it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import kind_of_result, read_result
from hesspetsc._engine.storage.resuming import FINGERPRINTS, fingerprint, require_same_settings
from hesspetsc._glacier import mismip_plus
from hesspetsc._glacier.case import FORCING, THINNING, Case, subdomain_of
from hesspetsc._glacier.gaps import not_completed

# The settings that a calibration may replace. It keeps what was given as `given_NAME`.
CALIBRATED = ("observation_error", "dhdt_error", "prior_std", "prior_length")
_SCALARS = ("periodic_x", "surface_drop", "friction_when_afloat", "observation_area")
# The relative differences in a field that rounding can make, and that a spin-up's tolerance can.
_ROUNDING, _SPIN_UP = 1e-11, 3e-6


def case_settings(case: Case, also: tuple[str, ...] = ()) -> dict[str, Any]:
    """What identifies a case: its size, its constants, and its fields' fingerprints. Collective.

    Of the fields that only some jobs use, it takes those that are `also` named.
    """
    subdomain = subdomain_of(case)
    comm, inner = subdomain.comm, subdomain.inner
    places = subdomain.numbers()[inner].ravel()
    axes = {"x": subdomain.x, "y": subdomain.y}
    found = {name: fingerprint(None, np.arange(len(v)), v, len(v)) for name, v in axes.items()}
    for name, values in case.fields().items():
        if name in also or name not in FORCING + THINNING:
            found[name] = fingerprint(comm, places, values[inner].ravel(), subdomain.cells)
    return {
        "cells_x": len(subdomain.x),
        "cells_y": len(subdomain.y),
        FINGERPRINTS: json.dumps(found),
        **dataclasses.asdict(case.physics),
        **{name: getattr(case, name) for name in _SCALARS},
        "completed": case.completed or None,
        "dhdt_area": case.dhdt_area if "dhdt_error" in also else None,
    }


def stored_settings(output: Path) -> dict[str, Any]:
    """The attributes of the result that a job with this output would resume, if there is one."""
    for path in sorted(output.glob("*.h5")) if output.is_dir() else [output]:
        if path.exists() and kind_of_result(path) in ("spectrum", "invert", "project"):
            return read_result(path, maps=False)["attributes"]
    return {}


def resumed_case(comm: Any, options: Any) -> tuple[Case, dict[str, Any]]:
    """A job's case as the result that it resumes has it, and that one's attributes. Collective."""
    resumes = getattr(options, "resume", False)
    stored = on_root(comm, lambda: stored_settings(Path(options.output))) if resumes else {}
    is_as_read = not stored or "completed" in stored
    return options.case if is_as_read else not_completed(options.case), stored


def result_to_resume(path: Path, kind: str, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """The result at a path without its maps, or None if there is none yet. Not collective.

    Raises InputError if it was made with other settings. Where a calibration has replaced a
    setting, the value that was given counts.
    """
    if not path.exists():
        return None
    result = read_result(path, kind, maps=False)
    stored = result["attributes"]
    if "calibrate" in stored:
        stored = stored | {name: stored.get(f"given_{name}") for name in CALIBRATED}
    spun_up = mismip_plus.SPUN_UP if stored.get("case") == mismip_plus.NAME else ()
    require_same_settings(
        path,
        stored,
        settings,
        lambda field: _SPIN_UP if field in spun_up else _ROUNDING,
        lambda fields: _edge_hint(fields, settings[FINGERPRINTS]),
    )
    return result


def _edge_hint(differing: list[str], present: str) -> str:
    """Advice on --edge, where the fields that differ point to it."""
    if not {"vx_fixed", "vy_fixed"} & set(differing):
        older = " If it was made with --spacing before there was an --edge, try --edge wall."
        return older * (differing == ["bed"])
    if "vx_fixed" not in json.loads(present):
        return " If it was made without --edge wall, leave that out."
    return (
        " If it was made with a wall at the file's edge, as all results were before --edge, "
        "give --edge wall."
    )
