"""Keeps a picture that fails from ending the work that it shows. It does not load matplotlib."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coca_mpi.errors import Stopped
from coca_mpi.io.ownership import confirm_claims

log = logging.getLogger(__name__)


@contextmanager
def optional_picture(path: Path) -> Iterator[None]:
    """Turns any failure to import, build or save a picture into a warning.

    The block must make no collective call.
    """
    try:
        yield
    except Stopped:
        raise
    except Exception as error:
        confirm_claims()  # a job that has lost its folder must still end
        log.warning("the picture %s is left out: %s: %s", path, type(error).__name__, error)
