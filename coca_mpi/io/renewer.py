"""Renews a claim for as long as the job lives: `python renewer.py CLAIM JOB_PID SECONDS`.

It is a process of its own because a library call, such as healpy's transforms, can hold Python's
interpreter lock for minutes. It imports nothing from the package, so it starts at once.
"""

import os
import sys
import time


def renew_while_alive(claim: str, job: int, seconds: float) -> None:
    """Touch the file `claim` every so many `seconds`, until the parent process `job` has ended."""
    while True:
        time.sleep(seconds)
        if os.getppid() != job:
            return
        try:
            os.utime(claim)
        except OSError:
            continue  # the job itself reports a claim that it has lost


if __name__ == "__main__":
    renew_while_alive(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
