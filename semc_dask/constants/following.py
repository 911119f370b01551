"""A run that follows files as they arrive. docs/how-to/follow.md explains each step."""

SAME_PLACE_PIXELS = 0.05
SAME_SCALE = 0.005
SAME_BACKGROUND = 0.1
"""A file shares a stored setup if its pixels lie so near, its q and corrections agree so well, and the shape of the
background that it states differs by no more than this share of a pattern's photons.
"""

FREE_SETUPS = 8
SAME_MASK = 0.02
"""Bad pixels that are found in the frames differ from file to file, and each setup slows every update. So beyond this
many, a file whose mask differs from the first file's in under this share of the pixels takes that mask, and lacks
values in its own bad pixels. Such patterns are slower to fit, which is why the first few masks get setups.
"""

FIRST_PATTERNS = 100
"""With fewer, each half has under `LEAST_PATTERNS` to start from."""

REVISITS = 2
REVISITED_PATTERNS = (500, 10_000)
"""For each new pattern, so many old ones are oriented again, within these limits for an update. Then no pattern's
orientation comes from a model of much less than half of the patterns that there now are.
"""

START_SAMPLES, CONTEST_SAMPLES = 16, 0.5
"""A fresh start is fitted to at most so many of the search's samples in each half, which brings it as close to its end
as the present model is. The two are then compared on the second number.
"""

FRESH_GROWTH = 1.0
HURRIED_GROWTH = 0.2
"""A fresh start is tried when the patterns that have come or gone since the last are this share of those that it had.
The second figure holds once new patterns fit the model badly.
"""

STRANGE_SHARE = 0.1
"""They do so if the misfits' share among them is higher by this than it was."""

DRIFT_BANDS = 6
DRIFT_SIGMAS = 4.0
"""A file is looked at closely only if one of its means in so many bands of q has moved by so many standard errors.
Chance does that to one file in some hundreds.
"""

PROBE_PATTERNS = (100, 300)
"""A file is tested for a centre and a background of its own if it brings the first number of patterns, and on no more
than the second.
"""

NEXT_STEP = 1.1
"""The next step in resolution is this much further out in q. CC1/2 is too noisy to foretell a smaller one."""

LEAST_FORETELLING_CC = 0.03
"""A lower CC1/2 cannot be told from none, so it is taken to be this."""

RATE_UPDATES = 6
"""The hit rate is the mean over so many updates."""

PHASING_GROWTH = 1.5
"""The density is made again when there are this many times as many patterns."""
