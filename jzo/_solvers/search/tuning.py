"""The tuning numbers that `auto`, `surrogate` and `sqp` share. None has units."""

LARGEST_DENSE = 256  # variables, above which a metric costs more than it gains

# Coordinates

LOG_RATIO = 100  # positive bounds this far apart are searched by the logarithm
LEAST_OPEN_LOG = 1e-12  # with no upper bound, a smaller lower one stands for 0
MARGIN = 0.3  # the fold's parabolas are at most this many widths wide,
MARGIN_PROBES = 30.0  # and at most this many times σ
WHOLE_SPREAD = 0.8  # a whole variable's least deviation, over the root of their count,
WHOLE_SPREADS = 0.2, 0.5  # but within these,
NOISY_WHOLE_SPREAD = 0.5  # and this under noise

# Calibration

FIRST_WIDTH = 0.4  # the guess, as a share of a variable's size
LOG_SIZE = 2.0  # the size of a logarithm
TIGHT_RANGE = 30  # bounds within this many times a variable's size are a hint at it
RANGE_SHARE = 1 / 3  # no width is more of its range than this
SMALL_MATRIX = 16  # a matrix of more entries is a layer, whose weights share a width
ROUNDS = 4  # of probes and corrections,
CALIBRATION_SHARE = 0.15  # or as many as fit in this share of the budget
CLEAR_EFFECT = 3.0  # standard deviations, beyond which an effect is not chance
LARGEST_CORRECTION = 1e4  # of a width in one round
BLIND_CORRECTION = 10.0  # where nothing was measured, or no round will check it
CLIFF = 100.0  # a rise of this many times the milder side of every pair is one
TOO_WIDE = 4.0  # a width that had to shrink by this factor is the most from then on
GUESS_TRUST = 2.5  # under noise, a correction within this factor is ignored
SAME_WIDTH = 16.0  # widths within a factor of the median become it: at most this,
SAME_WIDTH_POWER = 0.45  # and at most n to this power

# The incumbent

DUEL_FADING = 4.0  # the k-th duel has a weight of about this over k
CONFIDENCE = 2.5  # standard errors by which a challenger must win,
EARLY_DOUBT = 30.0  # plus this over the square of the duels, like Student's quantile
CAUTION = 0.6  # the share of that margin which an unproven answer must have in hand
