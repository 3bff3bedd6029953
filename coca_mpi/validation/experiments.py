"""Which runs are compared with the reference, and in which universes."""

from typing import NamedTuple

from coca_mpi.config.schema import Config, with_method

RARE = "rare clusters"
MISSPECIFIED = {"omega_b": 0.03, "omega_m": 0.35, "h": 0.7, "n_s": 0.99, "sigma_8": 0.9}


class Run(NamedTuple):
    """`number` is n_f for the families with a frame, and the number of steps for the others."""

    family: str
    number: int | str

    @property
    def label(self) -> str:
        return f"{self.family}, {self.number}"

    @property
    def detailed(self) -> bool:
        """Whether velocities and bispectra are measured as well."""
        return self.family not in PLAIN

    def config(self, base: Config) -> Config:
        if self.family in PLAIN:
            method, spacing = PLAIN[self.family]
            config = with_method(base, method, int(self.number), spacing=spacing)
            standard = self.family == "COLA standard"
            return config.changed("time", discretisation="standard") if standard else config
        method, placement, model = FRAMED[self.family]
        config = with_method(base, method, base.time.steps, self.number, placement)
        return config.changed("emulator", model=model or base.emulator.model)


PLAIN = {
    "COLA even": ("cola", "a"),
    "COLA standard": ("cola", "a"),
    "FastPM": ("fastpm", "a"),
    "BullFrog": ("bullfrog", "growth"),
}
FRAMED = {
    "COCA": ("coca", "spread", None),
    "COCA last": ("coca", "last", None),
    "COLA last": ("cola", "last", None),
    "paper net last": ("coca", "last", "paper"),
    "displacement net": ("coca", "last", "displacement"),
}


class Case(NamedTuple):
    """A universe, the runs made in it, and the scale factor at which they are judged."""

    name: str
    config: Config
    runs: list[Run]
    seeds: int
    a: float = 1.0
    shared: bool = False  # whether all ranks run each seed together
    detailed: bool = False
    rarity: int = 1  # it takes one test seed in this many: those with the highest peaks


def _runs(base: Config, **families: tuple[int | str, ...]) -> list[Run]:
    names = {name.replace(" ", "_"): name for name in (*PLAIN, *FRAMED)}
    return [
        Run(names[family], count)
        for family, counts in families.items()
        for count in counts
        if isinstance(count, str) or count <= base.time.steps
    ]


def cases(base: Config, seeds: int, paper_seeds: int, large_seeds: int) -> list[Case]:
    """The paper's network is so slow that it gets seeds of its own, as does the large box."""
    side, auto = base.box.particles, _runs(base, COCA=("auto",))
    main = _runs(
        base, COCA=("auto", 3, 4, 5, 6, 8), COCA_last=(0, 2, 4, 6, 8, 10, 20),
        COLA_last=(0, 4, 8, 12, 20), displacement_net=(0,), COLA_even=(3, 5, 7, 9, 11, 15, 19),
        COLA_standard=(4, 5, 6, 7, 8, 11, 15), FastPM=(4, 6, 8, 12, 16, 20),
        BullFrog=(4, 6, 8, 12, 16, 20),
    )  # fmt: skip
    other = _runs(base, COCA=("auto",), COCA_last=(0, 4, 8), COLA_last=(8,), displacement_net=(0,))
    variants = {
        "omega_m = 0.2": base.changed("cosmology", omega_m=0.2),
        "omega_m = 0.4": base.changed("cosmology", omega_m=0.4),
        "cells of 1 Mpc/h": base.changed("box", size=1.0 * side),
        "cells of 4 Mpc/h": base.changed("box", size=4.0 * side),
        "mesh twice as fine": base.changed("box", mesh=2 * side),
    }
    large = base.changed("box", size=4 * base.box.size, particles=4 * side, mesh=4 * base.box.mesh)
    redshifts = [z for z in base.output.redshifts if z] or [1.0]  # the other cases are at z = 0
    earlier = {f"z = {z:g}": base.changed("output", redshifts=(z,)) for z in redshifts}
    listed = [
        Case("base", base, main, seeds, detailed=True),
        Case(
            "paper net", base, _runs(base, paper_net_last=(0, 4, 8, 10)), paper_seeds, detailed=True
        ),
        Case(
            "misspecified", base.changed("cosmology", **MISSPECIFIED), other, seeds, detailed=True
        ),
        *(Case(name, config, auto, seeds) for name, config in variants.items()),
        Case(RARE, base, _runs(base, COCA=("auto", 3, 4)), seeds, rarity=20),
        *(Case(name, each, auto, seeds, a=each.output_times[0]) for name, each in earlier.items()),
        Case(f"{4 * side}^3 in {large.box.size:g} Mpc/h", large, auto, large_seeds, shared=True),
    ]
    return [case for case in listed if case.seeds]
