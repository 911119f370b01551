"""Annealing, the rising bandlimit, batches, and when to stop."""

ROUND = 4
"""Iterations between two looks at convergence. Over four, a steady drift is four steps long and noise only two."""

NOISE_ONLY = 2.5
STILL = 0.002
"""A round has stood still if it moved the model, in energy, by little more than one step does, or by next to nothing.
"""

START_ANNEALING_PHOTONS = 30.0
"""Annealing starts as if patterns had this many photons, so that the first posteriors are broad."""

LEAST_START_PHOTONS = 12.0
"""Those count the background too, but must be worth so many photons without it. With fewer, any start melts."""

START_FRINGES = 2.0
"""A start keeps its features for so many fringes beyond the beamstop, which hold most photons of a faint pattern."""

KICK = 0.1
"""The noise in new degrees: enough to leave the fixed point at 0, and little enough to spare the degrees below."""

JOINT_WIDTHS = {7: 28.0, 11: 14.0, 15: 10.0, 23: 10.0, 31: 7.5, 47: 7.5, 63: 7.5}
"""For each bandlimit, the grid points that a posterior should cover. Sharp posteriors early on freeze a warped model.
"""

FEW_PATTERNS = 400
MOST_SOFTENING = 3.0
"""With fewer patterns than this, the posteriors are kept wider in proportion, up to this factor."""

LEAST_SEARCH_BANDLIMIT = 23
"""A coarser grid would leave a bright pattern too far from its peak for the fit to find it."""

FAINT_BANDLIMIT = 15
"""The peaks of patterns that cannot be placed are broad enough for this one."""

SEARCH_WIDTH = 4.0
"""The grid points that the annealed posterior covers, from which the proposals for the fit are drawn. From a wider
one, a few draws miss the right peak more often.
"""

MANY_PATTERNS = 10_000
"""With so many patterns, more samples of a sharp posterior add nothing to the volume."""

POOL_BATCHES = 5
MOST_POOL_PATTERNS = 60_000
"""The iterations of one rung draw their batches from so many, whose ring harmonics are then worked out only once. Those
take a kilobyte or two for each pattern.
"""

HALF_BATCH = 0.55
"""A half can risk noisier batches, since the other half shows up a wrong optimum."""

LEAST_PATTERNS = 50
"""Fewer patterns are not split, since neither half would give a volume."""

MOST_RETRIES = 2
"""A half that a third start does not mend differs for another reason than its start."""

CLOSE_HALVES = 0.97
"""Halves that agree so well already orient the patterns as the joined volume would."""

UNPLACED_NATS = 8.0
"""Patterns that gain less than this over a featureless particle fit many orientations, so EM crawls."""

LEAST_FAINT_PATTERNS = 500
"""Fewer such patterns hold no volume that more iterations could bring out."""

LEAST_JOINED_FAINT_PATTERNS = 5000
"""Once the halves have found the volume, more momentum would only fit the noise of fewer than these."""

FAINT_MOMENTUM = 0.9
FAINT_STEPS = 20
LAST_FAINT_STEPS = 6
"""They get iterations on the grid with this momentum: so many on the lowest rung, and so many on the last."""

OVERSHOOT = 0.15
"""Where few patterns cover the sphere unevenly, momentum makes the steps grow. A fall of the log-likelihood by this
share is far beyond a batch's noise, so the iterations go back to their best model, with half the momentum.
"""

FAINT_NOISE_SHARE = 0.25
"""The model remembers all batches, and a step adds only a little of what it holds. Shrinking it at each by the whole
noise would wipe out its weak degrees.
"""

COARSE_SHARE = 0.8
"""That lowest bandlimit holds at least this share of the model's features."""
