"""Keeps small tables beside DOLFINx's compiled forms, so that a later run need not import their maker."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4

import numpy as np

from dbfe_fem.arrays import Array


def on_disk[**P](make: Callable[P, Array]) -> Callable[P, Array]:
    """Importing chaospy or scipy.stats takes a tenth of a small calibration.

    A cache that cannot be used is done without.
    """

    def remembered(*arguments: P.args, **keywords: P.kwargs) -> Array:
        key = sha256(repr((_versions(), make.__name__, arguments, keywords)).encode()).hexdigest()
        path = Path(
            os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dbfe_fem", f"{key}.npy"
        )
        with suppress(OSError, ValueError, EOFError):
            return np.load(path)
        table, draft = make(*arguments, **keywords), path.with_stem(uuid4().hex)
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(draft, table)
            draft.replace(path)
        return table

    return remembered


@cache
def _versions() -> list[str]:
    return [version(name) for name in ("chaospy", "scipy", "dbfe-fem")]
