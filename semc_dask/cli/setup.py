"""The flags that describe an experiment, for `semc simulate` and `semc plan`."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from semc_dask.checks import check_between, flag
from semc_dask.cli.arguments import number
from semc_dask.errors import InputError
from semc_dask.formats.options import EV_ANGSTROM, MASK_POLARITIES
from semc_dask.runtime.paths import expand_home, parse_path
from semc_dask.simulate.setup import DISTANCE_MM, SIZES, SQUARE_BEAMSTOP_PIXELS, WAVELENGTH_ANGSTROM, Setup

_NUMBERS = {
    "photon_energy_ev": ("EV", "of the beam"),
    "wavelength_angstrom": ("A", f"in its place (default: a geometry's, or {WAVELENGTH_ANGSTROM:g})"),
    "fluence_per_um2": ("N", "photons in a square micrometre, at the particle in a mean hit"),
    "pulse_photons": ("N", f"in its place, photons in a pulse (default: {Setup.pulse_photons:g})"),
    "focus_um2": ("UM2", f"and the area of the focus, in square micrometres (default: {Setup.focus_um2:g})"),
    "fluence_spread": ("SIGMA", "standard deviation of log fluence (default: 0)"),
    "distance_mm": ("MM", f"from the particle to the detector (default: a geometry's, or {DISTANCE_MM:g})"),
    "pixel_size_mm": ("MM", f"edge of a pixel (default: {Setup.pixel_size_mm:g})"),
}


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return parse_path(text)


def add_flags(parser: ArgumentParser, without_structure: str) -> None:
    """Add the structure, the beam and the detector."""
    parser.add_argument(
        "structure", nargs="?", type=Path, metavar="STRUCTURE", help=f"a PDB or mmCIF file ({without_structure})"
    )
    add = parser.add_argument_group("the experiment").add_argument
    add("--assembly", nargs="?", const="", metavar="NAME", help="use the first biological assembly, or this one")
    add("--photons", dest="mean_photons", type=number, metavar="N", help="mean photons a pattern, whatever the pulse")
    for name, (metavar, text) in _NUMBERS.items():
        add(flag(name), type=number, metavar=metavar, help=text)
    background = "photons in a pattern; or a radial profile, an earlier run, or a file of each pixel's photons"
    add("--background", type=_number_or_file, metavar="N|FILE", help=background)
    add("--symmetry", metavar="GROUP", help="the particle's point group, for the run to impose: Cn, Dn, T, O or I")
    add("--hits-per-second", "--hit-rate", type=number, metavar="N", help="single hits a second, to count the hours")
    detectors = "the paper's rings, a CrystFEL .geom or a Dragonfly detector file (default: square)"
    add("--detector", type=expand_home, metavar="{square,rings,FILE}", help=detectors)
    sizes = f"pixels along the square's edge (default: {SIZES['square'][1]}), or rings (default: {SIZES['rings'][1]})"
    add("--size", type=int, metavar="N", help=sizes)
    stop = f"its radius (default: {SQUARE_BEAMSTOP_PIXELS:g} on the square, else none)"
    add("--beamstop-pixels", type=number, metavar="RADIUS", help=stop)
    add("--mask", type=Path, metavar="FILE", help="further pixels to mask: HDF5, .npy or raw uint8")
    add("--mask-dataset", metavar="PATH", help="the mask's dataset")
    add("--mask-polarity", type=str.lower, choices=MASK_POLARITIES, help="what the mask's values mean")


def setup(options: Namespace) -> Setup:
    """What those flags say. One that would have no effect is refused."""
    given = {field.name: value for field in fields(Setup) if (value := getattr(options, field.name, None)) is not None}
    if (energy_ev := options.photon_energy_ev) is not None:
        if "wavelength_angstrom" in given:
            raise InputError("--photon-energy-ev", "was given together with a wavelength", "Give one or the other")
        check_between("--photon-energy-ev", energy_ev, 100, 1e6)
        given["wavelength_angstrom"] = EV_ANGSTROM / energy_ev
    if "symmetry" in given:
        from semc_dask.reconstruct.settings import group_named

        given["symmetry"] = group_named("--symmetry", given["symmetry"])
    from_file = given.get("detector", "square") not in SIZES
    idle = [
        (from_file, ("size", "pixel_size_mm"), "with a detector file"),
        ("mean_photons" in given, ("pulse_photons", "focus_um2", "fluence_per_um2"), "with --photons"),
        ("fluence_per_um2" in given, ("pulse_photons", "focus_um2"), "with --fluence-per-um2"),
        (
            "structure" not in given,
            ("assembly", "pulse_photons", "focus_um2", "fluence_per_um2"),
            "without a structure",
        ),
        ("mask" not in given, ("mask_dataset", "mask_polarity"), "without --mask"),
        (not given.get("background"), ("background_spread", "unstated_background"), "without --background"),
        (not given.get("preferred_share"), ("preferred_spread_degrees",), "without --preferred-share"),
    ]
    for applies, names, when in idle:
        for name in names:
            if applies and name in given:
                raise InputError(flag(name), f"has no effect {when}", "Leave it out")
    return Setup(**given)
