"""What to suggest for a key, value or line that was refused. No hint is better than a wrong one."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from numbers import Real
from typing import NamedTuple

from coca_mpi.config.syntax import as_typed


class Meaning(NamedTuple):
    """Other codes' `names` for a setting, our `key` for it if there is one, and advice.

    `convert` turns the other code's value into that of `key`.
    """

    names: str
    key: str | None
    note: str = ""
    convert: Callable[[float], float] | None = None


_LITTLE_H = "It is H0 / (100 km/s/Mpc)"
_TABLE = "give a P(k) table as initial.power_spectrum"

# What FastPM, L-PICOLA, pmwd, GADGET, CAMB, CLASS, astropy and monofonIC call each setting. Case
# and underscores do not count. A name with a section holds only there, and * stands for any ending.
MEANINGS = (
    Meaning("box boxsize box_length lbox box.l box.length box.side", "box.size", "It is in Mpc/h"),
    Meaning(
        "nc nsample gridres ptcl_grid_shape np npart n_particles num_particles box.n ptcl_num",
        "box.particles",
        "It counts them along one side",
    ),
    Meaning(
        "ptcl_spacing cell_size box.cell box.spacing",
        "box.size",
        "It is the spacing in Mpc/h times box.particles",
    ),
    Meaning(
        "particle_mass ptcl_mass",
        None,
        "the mass follows from box.size, box.particles and cosmology.omega_m",
    ),
    Meaning("nmesh mesh_size pmgrid n_cells", "box.mesh", "It is the force mesh per side"),
    Meaning(
        "ngrid gridsize",
        None,
        "box.particles is the lattice per side, and box.mesh the force mesh per side",
    ),
    Meaning(
        "pm_nc_factor mesh_shape mesh_factor box.b",
        "box.mesh",
        "It counts cells per side, so multiply a ratio by box.particles",
    ),
    Meaning(
        "om om0 omm omega omega0 omega_m0 omega0_m omega_matter",
        "cosmology.omega_m",
        "It includes baryons",
    ),
    Meaning(
        "ob ob0 omb omega_b0 omega0_b omega_baryon omega_baryons",
        "cosmology.omega_b",
        "It is Ω itself, not Ω h²",
    ),
    Meaning(
        "omega_cdm omega0_cdm omega_c omega_dm odm0 oc0 omc",
        "cosmology.omega_m",
        "It includes baryons: omega_m = Ω_cdm + Ω_b. CLASS's lower-case omega_cdm and omega_b are "
        "Ω h², so divide both by h² first",
    ),
    Meaning("omch2 omega_ch2 omega_cdm_h2", "cosmology.omega_m", "It is (omch2 + ombh2) / h²"),
    Meaning("ombh2 omega_bh2", "cosmology.omega_b", "It is ombh2 / h²"),
    Meaning("ommh2 omega_mh2", "cosmology.omega_m", "It is ommh2 / h²"),
    Meaning(
        "omega_l omega_l0 omega_lambda omega0_lambda omega_de omega_fld omega_v ode0 ol ol0 oml",
        None,
        "dark energy is what is left, 1 - cosmology.omega_m - cosmology.omega_k, so leave it out",
    ),
    Meaning("ok ok0 omk omega_k0 omega0_k curvature", "cosmology.omega_k"),
    Meaning("h0", "cosmology.h", _LITTLE_H, lambda h0: h0 / 100 if h0 > 2 else h0),
    Meaning("hubble hubble_param little_h", "cosmology.h", _LITTLE_H),
    Meaning(
        "100*theta_s theta_s* cosmomc_theta thetastar",
        "cosmology.h",
        "Take it from the code that solved for this angle",
    ),
    Meaning("nspec primordial_index spectral_index scalar_spectral_index*", "cosmology.n_s"),
    Meaning("sig8 sigma8_0", "cosmology.sigma_8"),
    Meaning("s8", "cosmology.sigma_8", "It is S8 / sqrt(omega_m / 0.3), if that is S8"),
    Meaning("scalar_amp*", "cosmology.a_s"),
    Meaning("a_s_1e9", "cosmology.a_s", "It has no factor of 10⁹", lambda a: a / 1e9),
    Meaning(
        "ln10* ln_a_s* log_a",
        "cosmology.a_s",
        "It is A_s itself, not ln(10¹⁰ A_s)",
        lambda logarithm: math.exp(logarithm) / 1e10,
    ),
    Meaning(
        "nrun* alpha_s scalar_nrun* k_pivot pivot_scalar",
        None,
        f"the built-in primordial spectrum is a power law; for another, {_TABLE}",
    ),
    Meaning(
        "m_nu* sum_mnu *ncdm omega_nu* omnuh2 onu0 n_nu num_massive* "
        "massive_neutrinos nu_mass* neutrino*",
        "cosmology.m_nu",
        "It is the sum of three equal masses in eV, about 93 Ω_ν h², and counts in omega_m",
    ),
    Meaning(
        "nnu n_ur massless_neutrinos num_nu_massless",
        "cosmology.n_eff",
        "It needs cosmology.radiation = true",
    ),
    Meaning(
        "t_cmb tcmb0 temp_cmb omega_r omega_rad* omega_g omega_gamma ogamma0 omega_ur "
        "zero_radiation",
        None,
        "cosmology.radiation = true adds radiation, at the measured CMB temperature",
    ),
    Meaning("w w0_fld w_de", "cosmology.w0"),
    Meaning("wa_fld", "cosmology.wa"),
    Meaning(
        "tau tau_reio z_reio yhe helium_fraction re_optical_depth",
        None,
        f"the thermal history has no keys: leave it out, or {_TABLE}",
    ),
    Meaning(
        "parameter_set cosmology.name cosmology.preset",
        None,
        "cosmologies have no names: give cosmology.omega_m, omega_b, h, n_s and sigma_8",
    ),
    Meaning("fnl*", "initial.f_nl", "It is local, in the convention of the CMB"),
    Meaning("random_seed rng_seed iseed", "initial.seed"),
    Meaning(
        "initial.redshift initial.z initial.z0 time.redshift z_start z_ini z_init z_initial z_ic "
        "z_in z_i "
        "z_begin init_redshift initial_redshift start_redshift starting_redshift redshift_start",
        "initial.a_start",
        "It is a scale factor, 1 / (1 + z)",
        lambda z: 1 / (1 + z),
    ),
    Meaning(
        "time_begin a_ini a_init a_initial a_i a_begin initial.a initial.a0 initial.scale_factor",
        "initial.a_start",
    ),
    Meaning(
        "redshift z",
        None,
        "the start is initial.a_start = 1 / (1 + z), and the outputs are at output.redshifts",
    ),
    Meaning(
        "read_powerspectrum file_with_input_spectrum file_with_input_transfer power_spectrum_file "
        "power_spectrum_type which_spectrum which_transfer transfer transfer_file pk pk_file "
        "initial.table initial.spectrum",
        "initial.power_spectrum",
        'It is "eisenstein-hu", "camb" or the path of a table',
    ),
    Meaning(
        "linear_density_redshift ztarget z_pk transfer_redshift* power_spectrum_redshift",
        "initial.table_redshift",
        "It is the redshift of the table that you give",
    ),
    Meaning("input_spectrum_unit*", "initial.table_units", 'It is "h/mpc" or "1/mpc"'),
    Meaning(
        "remove_cosmic_variance do_fixing unit_abs fixed fix_mode_amplitudes",
        "initial.fixed_amplitude",
    ),
    Meaning("inverted_ic do_inversion paired phase_flip", "initial.invert_phases"),
    Meaning("read_whitenoise*", "initial.white_noise", "It is a .npy or HDF5 grid in real space"),
    Meaning("read_linear*", "initial.field", "It is a .npy or HDF5 grid in real space"),
    Meaning(
        "init_cond_file ic_format read_runpbic glass_file particle_load",
        None,
        "particles start from a lattice, moved by the linear density that initial.field can give",
    ),
    Meaning("lpt_order za use_2lpt", None, "the initial conditions are always 2LPT"),
    Meaning("do_baryons", None, "there is one species, which stands for all matter"),
    Meaning("nsteps num_steps n_timesteps a_nbody_num", "time.steps"),
    Meaning(
        "time_step time_steps a_nbody",
        "time.steps",
        "It is a count, from initial.a_start to a = 1 as time.spacing lays them out",
    ),
    Meaning(
        "dt da step_size a_nbody_maxstep max_size_timestep min_size_timestep",
        "time.steps",
        "It is a count, not a step's length",
    ),
    Meaning("force_mode use_cola integrator time.mode time.solver", "time.method"),
    Meaning("step_dist", "time.spacing"),
    Meaning("delta_a nlpt", "time.discretisation", 'It is "standard", or "modified" for n = -2.5'),
    Meaning("kernel_type", "gravity.kernel"),
    Meaning(
        "softening_comoving* softening_max_phys* softening_halo* softening_length "
        "comoving_dm_softening max_physical_dm_softening gravity_softening force_softening",
        "gravity.softening",
        "It is in comoving Mpc/h, and needs gravity.short_range = true",
    ),
    Meaning("p3m tree_pm tree_grav_on pp_force", "gravity.short_range", "It is true or false"),
    Meaning(
        "asmth rcut err_tol_theta err_tol_force_acc",
        None,
        "gravity.short_range = true adds pair forces, with a fixed split from the mesh and no tree",
    ),
    Meaning(
        "fof write_fof snapshot_with_fof run_fof halo_finder find_halos find_haloes",
        "haloes.find",
        "It is true or false",
    ),
    Meaning(
        "fof_link* fof_halo_linking_length linking_length_ratio link_length haloes.b",
        "haloes.linking_length",
        "It is in mean particle spacings",
    ),
    Meaning(
        "fof_nmin fof_group_min_len fof_halo_min_length min_group_size nmin min_members",
        "haloes.min_particles",
    ),
    Meaning("subfind*", None, "haloes.find = true finds friends-of-friends groups, not subhaloes"),
    Meaning("num_threads nthreads omp_num_threads", "parallel.threads"),
    Meaning(
        "np_alloc_factor part_alloc_factor max_mem_size buffer_size",
        None,
        "memory is taken as needed, so leave it out; `coca-mpi plan` predicts it",
    ),
    Meaning(
        "buffer box.buffer",
        None,
        "L-PICOLA's spare memory needs no key, and tiling.buffer is sCOLA's margin in Mpc/h",
    ),
    Meaning("tile_size tiling.size", "tiling.tile", "It is in Mpc/h"),
    Meaning("tiling.buffer_size", "tiling.buffer", "It is in Mpc/h"),
    Meaning("lightcone.redshift lightcone.z lightcone.z_start", "lightcone.z_max"),
    Meaning("lightcone.z_end lightcone.z_stop", "lightcone.z_min"),
    Meaning("origin origin_x origin_y origin_z", "lightcone.observer", "It is [x, y, z] in Mpc/h"),
    Meaning("lc_amin", "lightcone.z_max", "It is a redshift, 1 / a - 1", lambda a: 1 / a - 1),
    Meaning("lc_amax", "lightcone.z_min", "It is a redshift, 1 / a - 1", lambda a: 1 / a - 1),
    Meaning("lc_fov fov", "lightcone.half_angle", "It is half the opening angle, in degrees"),
    Meaning("nrep_* lc_usmesh_tiles", None, "the box is repeated as far as lightcone.z_max needs"),
    Meaning("time_limit_cpu time_limit", "checkpoint.wall_time", 'It is "HH:MM:SS"'),
    Meaning("cpu_time_bet_restart_file", "checkpoint.every", "It counts steps, not seconds"),
    Meaning(
        "output_dir outdir output_root file_base snapshot_file_base write_snapshot output.path "
        "output.folder output.dir output.filename output.root output.file",
        "output.directory",
        "It is a folder, in which the files have fixed names",
    ),
    Meaning(
        "output_redshifts output_redshift_file z_out z_end z_final z_stop final_redshift "
        "output.redshift output.z",
        "output.redshifts",
        "It is a list",
    ),
    Meaning(
        "aout a_stop a_end a_final time_max time_of_first_snapshot time_bet_snapshot output_list* "
        "scale_factors output.a output.times",
        "output.redshifts",
        "It lists redshifts, 1 / a - 1, and the run stops after the last",
    ),
    Meaning(
        "output.mesh output.nmesh output.ngrid output.grid",
        None,
        "output.power_mesh is the mesh for P(k), and output.density_grid writes a grid",
    ),
    Meaning("num_files*", "output.files"),
    Meaning("particle_fraction", "output.subsample"),
    Meaning("write_powerspectrum", None, "P(k) is written at each of output.redshifts"),
    Meaning("snap_format output.format", None, "snapshots are always in GADGET's HDF5 format"),
    Meaning("unit_length* unit_mass* unit_velocity*", None, "a config's lengths are in Mpc/h"),
)


BACKSLASH = "between double quotes \\ starts an escape, so write a path with /"
_COMMA = "decimals take a point, and a list is written [0.5, 1]"
_LEAST_LIKENESS = 0.8  # one slip in five letters
_LONGEST_SUBSCRIPT = 3


def _plain(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _without_section(name: str) -> str:
    return name.rpartition(".")[2]


def _misspells(typed: str, name: str) -> bool:
    """Whether `typed` is a slip for `name`. Another subscript, as in omega_r, is no slip."""
    stem, _, subscript = name.rpartition("_")
    typed = _plain(typed)
    name = _plain(name)
    if stem and len(subscript) <= _LONGEST_SUBSCRIPT:
        typed_stem = typed.removesuffix(subscript)
        if typed_stem == typed or typed_stem.startswith(_plain(stem)):
            return False
    if sorted(typed) == sorted(name) and len(name) > _LONGEST_SUBSCRIPT:
        return typed[0] == name[0]
    if min(len(typed), len(name)) <= _LONGEST_SUBSCRIPT or abs(len(typed) - len(name)) > 1:
        return False
    return SequenceMatcher(None, typed, name).ratio() >= _LEAST_LIKENESS


def _advice(meaning: Meaning, value: object) -> str:
    if meaning.key is None:
        return meaning.note
    advice = f"did you mean {meaning.key!r}? {meaning.note}".strip()
    number = as_typed(value)
    if meaning.convert and isinstance(number, Real):
        with suppress(ArithmeticError):
            advice += f": here {meaning.convert(float(number)):.6g}"
    return advice


def by_meaning(name: str, value: object = None) -> str | None:
    """Say what to write in place of another code's key, with or without a section."""
    for spelling in (_plain(name), _plain(_without_section(name))):
        for meaning in MEANINGS:
            if any(fnmatchcase(spelling, _plain(other)) for other in meaning.names.split()):
                return _advice(meaning, value)
    return None


def for_key(name: str, value: object, known: Sequence[str]) -> str:
    """Say what may be meant by an unknown `name`, among the `known` section.key names."""
    section, _, typed = name[:100].rpartition(".")
    in_section = [key for key in known if key.startswith(f"{section}.")]
    same = [key for key in known if _plain(_without_section(key)) == _plain(typed)]
    alike = [key for key in known if _misspells(typed, _without_section(key))]

    keys = [key for key in same if key in in_section or _misspells(section, key.partition(".")[0])]
    if not keys:
        if advice := by_meaning(name[:100], value):
            return advice
        keys = [key for key in alike if key in in_section] or same
    if not keys and not in_section:
        keys = alike
    if keys:
        return f"did you mean {' or '.join(map(repr, keys))}?"
    if in_section:
        return f"[{section}] has {', '.join(map(_without_section, in_section))}"
    return "docs/config.md lists the keys"


def for_value(name: str, value: object) -> str:
    """Return the end of a message about a refused value, if another convention explains it."""
    if isinstance(value, str) and re.search(r"\d,\d", value):
        return f"; {_COMMA}"
    if not isinstance(value, int | float) or not 1 < value < 1e15:
        return ""
    side = round(value ** (1 / 3))
    if name == "cosmology.h":
        return f"; it is H0 / (100 km/s/Mpc): here {value / 100:g}"
    if name == "cosmology.a_s":
        return "; it is A_s itself, near 2.1e-9, with no factor or logarithm"
    if name in ("initial.a_start", "initial.field_scale_factor"):
        return f"; it is a scale factor: z = {value:g} is {1 / (1 + value):.6g}"
    if name in ("box.particles", "box.mesh") and side**3 == value and side % 2 == 0:
        return f"; it counts along one side: here {side}"
    return ""


def for_line(line: str) -> str:
    """Return the end of a message about a line that is not TOML."""
    if "\\" in line:
        return f"; {BACKSLASH}"
    if re.search(r"=\s*[-+]?\d+,\d+\s*(#|$)", line):
        return f"; {_COMMA}"
    if re.search(r"=\s*[A-Za-z/~$]", line):
        return "; words and paths need quotes"
    if line.startswith((";", "%", "//", "--", "!")):
        return "; a comment starts with #"
    if "=" not in line and not line.startswith("["):
        return "; write key = value, under its [section]"
    return ""
