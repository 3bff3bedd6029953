"""`spectra`."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from coca_mpi.analysis.snapshot_spectra import measure_snapshots, measuring_bytes
from coca_mpi.checks.machine import require_memory
from coca_mpi.io.columns import format_columns
from coca_mpi.io.files import write_text
from coca_mpi.io.ownership import owning_files
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.team import Team


def execute(team: Team, arguments: Namespace) -> None:
    names = [name for name in (arguments.snapshot, arguments.reference) if name]
    snapshots = team.on_leader(lambda: [StoredSnapshot.open(name) for name in names])
    side, interlace = arguments.mesh or max(snapshots[0].side, 2), not arguments.no_interlace
    require_memory(
        team,
        measuring_bytes(team, side, snapshots, interlace, arguments.velocity, arguments.bispectrum),
        f"measuring {max(each.header.count for each in snapshots)} particles on a mesh of {side}³",
        "use a smaller --mesh, or more ranks on more nodes",
    )
    wanted = {"power": True, "velocity": arguments.velocity, "bispectrum": arguments.bispectrum}
    paths = {name: Path(arguments.output or ".", f"{name}.txt") for name in wanted if wanted[name]}

    def write(tables: dict[str, Any]) -> None:
        for name, (notes, columns) in tables.items():
            text = format_columns(notes, columns, {"mesh": side, "interlace": interlace})
            if arguments.output:
                write_text(paths[name], text)
            print(f"wrote {paths[name]}" if arguments.output else text)

    claim = owning_files(team, paths.values(), arguments.overwrite)
    with claim if arguments.output else nullcontext():
        tables = measure_snapshots(
            SlabFFT(team, side), snapshots, interlace, arguments.velocity, arguments.bispectrum
        )
        team.on_leader(lambda: write(tables))
