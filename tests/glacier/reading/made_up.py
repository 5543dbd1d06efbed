"""The fields of one made-up glacier, and ways to write and load them."""

import warnings

import numpy as np
import xarray

from hesspetsc import InputWarning, load_case
from hesspetsc._glacier.geometry import find_geometry
from tests.support import lopsided

YEAR = 31_557_600
GLACIER = lopsided()
H, BED, VX, VY = (GLACIER[name].values for name in ("thickness", "bed", "vx", "vy"))
ICE, AFLOAT = H > 0, H * 917 / 1028 < -BED
BASE = np.where(AFLOAT, -H * 917 / 1028, BED)
SURFACE, SPEED, ERROR = BASE + H, np.hypot(VX, VY), 3 + VX / 50
STATE = ICE * (1 + AFLOAT)
GEOMETRY = {"thickness": H, "bed": BED}
RIM = np.pad(np.zeros((9, 12), bool), 1, constant_values=True)
COVERS = {"flag_values": [0, 1, 2], "flag_meanings": "ocean grounded floating"}


def dataset(lengths=None, speeds=None, per="m/yr", **plain):
    factor = {"m/yr": 1, "m s-1": 1 / YEAR, "m/d": 1 / 365.25}[per]
    fields = {name: (values, {"units": "m"}) for name, values in (lengths or {}).items()}
    fields |= {name: (values * factor, {"units": per}) for name, values in (speeds or {}).items()}
    fields |= {name: v if isinstance(v, tuple) else (v, {}) for name, v in plain.items()}
    return xarray.Dataset({k: (("y", "x"), *v) for k, v in fields.items()}, GLACIER.coords)


def doubts(*paths, **options):
    """Load and check a case, and return the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        find_geometry(load_case(*paths, friction=1000, **options))
    return "\n".join(str(each.message) for each in caught)


UNITS = {name: each.attrs["units"] for name, each in GLACIER.variables.items()}


def assert_is_the_glacier(case, gaps=False, window=np.s_[:, :]):
    np.testing.assert_allclose(case.x, GLACIER.x[window[1]], atol=1e-3)
    np.testing.assert_allclose(case.y, GLACIER.y[window[0]], atol=1e-3)
    for name, field in GLACIER.data_vars.items():
        wanted = np.where(gaps & (name in ("vx", "vy")), np.nan, field)[window]
        np.testing.assert_allclose(getattr(case, name), wanted, atol=np.ptp(field.values) / 4e4)
