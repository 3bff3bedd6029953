"""One small universe, stored as other codes would store it."""

import h5py
import hdf5plugin
import numpy as np

SIDE, SIZE, A, H = 10, 50.0, 0.25, 0.7
MASS = 27.7536627 * 0.3 * SIZE**3 / SIDE**3
POINTS = np.indices((SIDE,) * 3).reshape(3, -1).T
POSITIONS = (POINTS + np.random.default_rng(1).normal(0, 0.2, POINTS.shape)) * SIZE / SIDE % SIZE
VELOCITIES = 100 * np.sin(2 * np.pi * POSITIONS / SIZE)
IDS = np.arange(SIDE**3)
CODES = ["gadget2", "gadget4", "monofonic", "swift", "quijote", "eagle", "arepo"]

POWERS = {"Coordinates": (1, -1), "Velocities": (0.5, 0), "Velocity": (0.5, 0)}
POWER_NAMES = {
    "eagle": ("aexp-scale-exponent", "h-scale-exponent"),
    "arepo": ("a_scaling", "h_scaling"),
}


def store(folder, code, ids=IDS + 1, count=SIDE**3, without=""):
    """Three uneven files, of which the first is empty. Returns the name of one."""
    length = {"gadget2": 1e3, "quijote": 1e3, "arepo": 1e3, "swift": 1 / H}.get(code, 1)
    cosmology = {"Omega0": 0.3, "OmegaLambda": 0.7, "HubbleParam": H}
    header = {"BoxSize": SIZE * length, "Time": A, "Redshift": 1 / A - 1, "NumFilesPerSnapshot": 3}
    groups = {"Header": header}
    data = {"Coordinates": POSITIONS * length, "Velocities": VELOCITIES / A**0.5}
    data["ParticleIDs"] = ids
    if code == "swift":
        header |= {"BoxSize": [SIZE / H] * 3, "Time": [0.002], "Scale-factor": [A]}
        groups["Cosmology"] = {"h": [H], "Omega_cdm": [0.25], "Omega_b": [0.05]}
        groups["Units"] = {"Unit length in cgs (U_L)": [3.08567758e24]}
        data |= {"Velocities": VELOCITIES, "Masses": np.full(SIDE**3, MASS / H)}
    elif code == "gadget4":
        groups["Parameters"] = cosmology | {"UnitLength_in_cm": 3.085678e24, "Hubble": 100.0}
    else:
        header |= cosmology
    if code == "eagle":
        groups["Units"] = {"UnitLength_in_cm": 3.085678e24, "UnitMass_in_g": 1.989e43}
        data |= {"Velocity": data.pop("Velocities"), "Mass": np.full(SIDE**3, MASS)}
    if code == "arepo":
        header |= {"UnitLength_in_cm": 3.085678e21, "UnitVelocity_in_cm_per_s": 1e5}
    if code == "monofonic":
        header |= {key: [value] for key, value in header.items()}
    header["NumPart_Total"] = [0, count]
    header["MassTable"] = [0, 0 if code in ("swift", "eagle") else MASS * SIDE**3 / count]
    rows = np.random.default_rng(2).permutation(SIDE**3)[:count]
    for number, part in enumerate(np.split(rows, [0, 301])):
        with h5py.File(folder / f"{code}.{number}.h5", "w") as file:
            for name, attributes in groups.items():
                file.create_group(name).attrs.update(attributes)
            for name in data.keys() - {without} if len(part) else ():
                packing = hdf5plugin.Blosc() if code == "quijote" else {}
                file.create_dataset(f"PartType1/{name}", data=data[name][part], **packing)
            for name, (of_a, of_h) in POWERS.items() if len(part) else ():
                if code in POWER_NAMES and name in data:
                    powers = zip(POWER_NAMES[code], (of_a, of_h), strict=True)
                    file["PartType1"][name].attrs.update(powers)
    return str(folder / f"{code}.1.h5")


def edit(name, header=(), numbers=(0, 1, 2), **changes):
    """Set attributes of /Header, and apply a function to each dataset that `changes` names."""
    for number in numbers:
        with h5py.File(name.replace(".1.h5", f".{number}.h5"), "r+") as file:
            file["Header"].attrs.update(header)
            for dataset, change in changes.items() if number else ():
                values = file["PartType1"][dataset]
                values[...] = change(values[...])
    return name
