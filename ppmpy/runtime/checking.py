"""The checking mode, which ``PPMPY_CHECK=1`` turns on: the checks that cost too much to be made always."""

import os

import numpy as np

from ppmpy.runtime.errors import InputError

ENABLED = os.environ.get("PPMPY_CHECK", "").strip().lower() not in ("", "0", "false", "no", "off")


def refuse_nan(what: str, values: np.ndarray, ids: np.ndarray | None = None) -> None:
    """In the checking mode, raise if there is a NaN. ``ids`` names the particle, or particles, of each row."""
    if ENABLED and np.asarray(values).dtype.kind in "fc" and (bad := np.isnan(values)).any():
        place = np.argwhere(bad)[0].tolist()
        where = f" at index {place}" if place else ""
        if ids is not None:
            where = f" for particle{'s' * (ids.ndim > 1)} {ids[place[0]].tolist()}"
        raise InputError(
            f"{what} is NaN{where}; look for 0 / 0, the root of a negative number, too long a step, "
            "or a view of the particles that was kept over a migration"
        )
