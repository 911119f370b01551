"""What to do about each warning, in a sentence. docs/how-to/troubleshooting.md has the longer answers."""

_SEED = "Run again into another folder with --seed 1, and trust only what 'semc compare' finds in both."
_LOOK = "Look at the data with 'semc info INPUT --plot'"
_MORE_CLASSES = "Ask for one more class with --classes, or give the other particle with --reference."
_LEARN = "Run without --without and --no-refine. If you gave neither, "
STEPS = {
    "the patterns show no particle": "Check that the hit finder chose hits, and that the jet met the beam.",
    "the bandlimit cuts off": "Run again without --max-bandlimit.",
    "than semc can represent": "Rely on the volume only out to its stated resolution. No flag raises this limit.",
    "than semc can phase": "For a finer map, write the intensity with 'semc export' and phase it in another program.",
    "halves of the patterns do not agree": f"{_LOOK}. If they are sound, collect more or brighter patterns.",
    "too few for a volume": "Add more files to the input. 'semc plan' says how long that would take.",
    "too few patterns to split": "Add more files to the input.",
    "halves were turned off": "Run again without --no-halves.",
    "looked like another kind": _MORE_CLASSES,
    "do not fit the volume": _MORE_CLASSES,
    "modes that were asked for": "Leave out --modes, or give it more patterns.",
    "on the mode of motion": "Leave out --modes, and semc keeps only those that both halves find.",
    "classes that were asked for": "Leave out --classes, and semc finds their number.",
    "chosen for their likeness": "See whether a run without --reference finds this class too.",
    "resemble the reference": "Check the wavelength and the distance, and whether the structure needs --assembly.",
    "halves correlate by only": _SEED,
    "was still changing": _SEED,
    "began from one start": _SEED,
    "independent shells": f"If you gave --no-refine, leave it out. Otherwise: {_SEED}",
    "began from the start model": "Remove start_model_file from the config, and compare the two results.",
    "too faint to be oriented": "Lower the background or raise the fluence, which helps more than more patterns do.",
    "particles vary in size": f"{_LEARN}keep only patterns of a narrow range of sizes.",
    "beam centre wanders": f"{_LEARN}correct the geometry by the centre that 'semc info' prints.",
    "hold a background": f"{_LEARN}give a measured one with --background.",
    "have a preferred orientation": "Look at the orientation coverage below, to see which views are missing.",
    "orientations are uneven": "See which views are missing below. If the particle has a symmetry, give --symmetry.",
    "scatter about the volume": f"{_LOOK} to check the gain and the geometry, and then try --classes 2.",
    "minima between the speckles": "Run again with --background, from frames without a hit.",
    "vary about that axis": "If you know the particle's symmetry, run again with --symmetry.",
    "round about an axis": "Compare the particle's length in the density with what you know of it.",
    "do not support the symmetry": "Run again without --symmetry, and see which symmetry the report finds.",
    "only aligned, and not refined": "Run again without --scheme paper.",
    "The missing centre is": "Unmask any sound pixels near the beam. Until then, rely on the outline alone.",
    "A fringe spans no more": "Bin the frames less, or move the detector back.",
    "was filled in from the support": "Look at the orientation coverage, and distrust the map along the missing views.",
    "The density correlates by only": "Look at the surface to see which symmetry the particle really has.",
    "The intensity is doubtful": "Deal with the intensity's warnings first.",
    "beam centre looks wrong": "Run again with the centre that this names, or correct the geometry file.",
    "never see a photon": "Mask those pixels with --mask or --beamstop-pixels, and run again.",
    "detector units": f"{_LOOK}, and give --adu-per-photon if the thresholds do not lie between the peaks.",
    "mask": f"{_LOOK}, and see that the grey pixels are the bad ones.",
    "passed over": "If it should have been used, mend what this names. Otherwise nothing needs doing.",
    "Left out": "Nothing needs doing, unless that is more than you expected.",
}
"""By words of the warning. The first that fit are taken."""
_OTHERWISE = f"{_LOOK}, to see that they were read as you meant. The manual's Troubleshooting explains this warning."


def next_step(warning: str) -> str:
    """What to do about a warning."""
    return next((step for words, step in STEPS.items() if words in warning), _OTHERWISE)
