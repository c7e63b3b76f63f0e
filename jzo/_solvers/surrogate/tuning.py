"""The tuning numbers of `surrogate`. None has the units of x or of F.

Lengths are in steps of the region, unless they say otherwise.
"""

LARGEST = 40  # variables, beyond which a window holds too few points for each
LARGEST_BATCH = 64  # pairs, beyond which a batch would fill the window

# The archive, and the window of it that the model is fitted to

ARCHIVE = 512
WINDOW = 70, 8  # rows, and more for each variable,
LARGEST_WINDOW = 256  # up to this
NEAR = 2.0  # within this distance, newer rows go before nearer ones

# The first points

ROUNDS = 3  # of calibration at most,
ROUNDS_SHARE = 0.25  # and as many as fit in this share of the budget
SETTLED = 4.0  # none follows a round that changes no width by this factor
FIRST_STEP = 0.7  # the length of a step of the first region, in widths
ROAMING = 0.5  # widths more for each iteration, while no point has been finite
ROUNDING = 8  # a difference of this many floats says nothing,
CLEAR_NOISE = 100  # and one of this many between twins is noise

# Samples

MOST_PAIRS_A_SAMPLE = 4  # sharing one cancels its noise, but a mean needs many
CHECK_SPACING = 4  # checks for noise come at iterations this many times apart,
SURPRISE = 0.9  # and after a pair that lies above this quantile of the window

# The warp. A gap is a value less the least

KNEE = 4.0, 2.0  # in median gaps, without noise and with it
RARE_KNEE = 4.0  # and at least this times the noise where F is low
TYPICAL = 0.2  # the quantile of the gaps beside which
WILD = 1e8  # one that is this many times larger counts as a failure
LARGEST_LOG = 3.0  # under noise, of a logarithm and of its correction
FARTHEST = 30.0  # in radii of the window, beyond which a row is left out

# The kernel. Lengths are in radii of the window, and variances in that of the targets

FIRST_VARIANCES = 1.0, 0.3, 0.03, 0.03, 0.01
LEAST_VARIANCES = 1e-4, 1e-4, 1e-6, 1e-6, 1e-9
LEAST_NOISE = 3e-3  # once F has shown any
LARGEST_VARIANCE = 30.0
VARIANCE_PRIOR = 0.2  # in rows
THRIFT = 1.0, 1.0, 1.5, 1.5, 1.5  # a part with no evidence shrinks by this factor
FASTEST_GROWTH = 5.0  # of a variance in one iteration
FIRST_LENGTH = 2.0
LEAST_LENGTH = 0.4
OBLIQUE_PRIOR = 0.25  # the deviation of a stretch off the axes; 1 for those along them
LARGEST_STRETCH = 0.3  # of a logarithm in one iteration

# The next points

DRAWS = 96
SCALES = 0.1, 2.0  # of the draws, from least to most
NEWTON_STEPS = 8
NEWTON_LENGTHS = 0.06, 2.0
DAMPING = 0.25  # of a Newton step, as a share of what would surely keep its length
OPTIMISM = 1.0, 2.0  # deviations below the mean for a probe, without noise and with it
CAUTION = 0.6  # deviations above the mean for a centre
SAFE = 0.01  # the most chance of failure for a centre that was not evaluated

# The shape of the region

ELITE = 2.5  # the best rows that shape it, for each variable
DRIFT = 0.3, 0.2  # its rate for each n evaluations, without noise and with it
FASTEST_DRIFT = 0.5
LEAST_SPREAD = 0.05  # in any direction, as a share of the mean
LARGEST_SPREAD = 10.0
NOISE_SHARE = 0.3  # of the variance, above which the spread is raised
WIDENING = 3.5  # by this times the excess,
WIDEST = 4.0  # while a step is shorter than this many widths

# The answer under noise, and restarts without it

AVERAGED = 0.5  # the most of the search that the answer is a mean of
LAG = 1.5  # deviations by which the mean may be behind the model's minimum,
FAR = 2.0  # and radii of the window,
FADING = 0.6  # beyond which its memory is multiplied by this
DUEL_SPACING = 4, 12  # pairs between duels, until the start is beaten and after
FEWEST_DUELS = 4  # before they can overrule the model
SLIP = 1.5  # standard errors behind the champion,
STAKE = 0.1  # and this share of its gain, at which the search goes back to it,
NARROWING = 0.3  # with its spread multiplied by this
CLEAR_LOSS = 4.0  # in standard errors
PATIENCE = 60, 6  # evaluations with no gain, and more for each variable
LEAST_GAIN = 1e-7  # as a share of F
