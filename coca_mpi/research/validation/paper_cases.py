"""The paper's comparisons: which runs, and in which universes."""

from itertools import starmap

from coca_mpi.config.schema import Config, with_method
from coca_mpi.research.validation.measure import Case

RARE = "rare clusters"
MISSPECIFIED = {"omega_b": 0.03, "omega_m": 0.35, "h": 0.7, "n_s": 0.99, "sigma_8": 0.9}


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


def paper_runs(base: Config, **families: tuple[int | str, ...]) -> dict[str, Config]:
    """By label. The numbers are n_f for the families with a frame, and steps for the others."""

    def config(family: str, number: int | str) -> Config:
        if family in PLAIN:
            method, spacing = PLAIN[family]
            plain = with_method(base, method, int(number), spacing=spacing)
            standard = family == "COLA standard"
            return plain.changed("time", discretisation="standard") if standard else plain
        method, placement, model = FRAMED[family]
        framed = with_method(base, method, base.time.steps, number, placement)
        return framed.changed("emulator", model=model or base.emulator.model)

    return {
        f"{family.replace('_', ' ')}, {count}": config(family.replace("_", " "), count)
        for family, counts in families.items()
        for count in counts
        if isinstance(count, str) or count <= base.time.steps
    }


def cases(given: Config, seeds: int, paper_seeds: int, large_seeds: int) -> list[Case]:
    """The paper's network is so slow that it gets seeds of its own, as does the large box."""
    side = given.box.particles
    base = given.changed("output", redshifts=(0.0,))
    main = paper_runs(
        base, COCA=("auto", 3, 4, 5, 6, 8), COCA_last=(0, 2, 4, 6, 8, 10, 20),
        COLA_last=(0, 4, 8, 12, 20), displacement_net=(0,), COLA_even=(3, 5, 7, 9, 11, 15, 19),
        COLA_standard=(4, 5, 6, 7, 8, 11, 15), FastPM=(4, 6, 8, 12, 16, 20),
        BullFrog=(4, 6, 8, 12, 16, 20),
    )  # fmt: skip
    wrong = base.changed("cosmology", **MISSPECIFIED)
    other = paper_runs(
        wrong, COCA=("auto",), COCA_last=(0, 4, 8), COLA_last=(8,), displacement_net=(0,)
    )
    variants = {
        "omega_m = 0.2": base.changed("cosmology", omega_m=0.2),
        "omega_m = 0.4": base.changed("cosmology", omega_m=0.4),
        "cells of 1 Mpc/h": base.changed("box", size=1.0 * side),
        "cells of 4 Mpc/h": base.changed("box", size=4.0 * side),
        "mesh twice as fine": base.changed("box", mesh=2 * side),
    }
    redshifts = [z for z in given.output.redshifts if z] or [1.0]  # the other cases are at z = 0
    earlier = {f"z = {z:g}": base.changed("output", redshifts=(z,)) for z in redshifts}
    large = base.resized(4 * side)
    network = paper_runs(base, paper_net_last=(0, 4, 8, 10))

    def default(name: str, config: Config, seeds: int = seeds, shared: bool = False) -> Case:
        return Case(name, config, paper_runs(config, COCA=("auto",)), seeds, shared)

    return [
        Case("base", base, main, seeds, detailed=True),
        Case("paper net", base, network, paper_seeds, detailed=True),
        Case("misspecified", wrong, other, seeds, detailed=True),
        *starmap(default, variants.items()),
        Case(RARE, base, paper_runs(base, COCA=("auto", 3, 4)), seeds, rarity=20),
        *starmap(default, earlier.items()),
        default(f"{4 * side}^3 in {large.box.size:g} Mpc/h", large, large_seeds, shared=True),
    ]
