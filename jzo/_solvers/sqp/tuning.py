"""The tuning numbers of the rule for `subject_to`. None has units.

A width is the furthest that a step may move a variable.
"""

# The plan

LARGEST_AXES = 64  # variables, beyond which the probes go along random signs,
FEWEST_SWEEPS = 5  # as they do if the budget allows fewer passes over the axes
MOST_SIGNS = 16  # pairs in a frame of signs
FEWEST_ITERS = 20  # a tight budget gets smaller frames, to allow this many iterations
WANTED_ITERS = 150  # a larger budget gets more frames in each,
MOST_FRAMES = 64  # up to this
FINAL_SHARE, MOST_FINAL = 10, 400  # one evaluation in this many judges the answer,
LEAST_FINAL_SHARE = 50  # and in a long run one in this many

# Measuring

SHORT_SIDE = 0.3  # a side that the set cuts to this share of the other is replaced
TO_THE_BOUND = 0.8  # the most of the way there that a probe goes
SLOPE_RIDGE = 0.01  # beside that of a bend, so that one side alone counts as a slope

# The subproblem

ADMM_STEPS, ADMM_ROUNDS = 25, 24  # between changes of its penalty, and at most
RELAXATION = 1.6
LARGEST_MULTIPLIER = 1e3  # beyond which a limit gives way
LARGEST_SWAPS = 32  # variables, beyond which whole ones are moved one at a time

# On a plateau

FAINT_SLOPE = 0.5  # of the gap to a limit, the most that a step is expected to close
BLIND_WAYS = 1.0, 1.0, -1.0, 1.0, 0.0  # successive tries: uphill, downhill or at random

# Without noise

PROBE_SHARES = 0.1, 0.01, 1.0  # of the width, in successive searches
RESTART_WIDTHS = 1.0, 0.3, 1.0, 3.0, 0.1, 1.0, 10.0  # of the first, likewise
GROWTH, SHRINKAGE = 2.5, 0.35  # of a width
WILD_STEP = 10.0  # BFGS skips a step that loses this times what it promised
CLOSING_ITERS = 2  # the last ones only restore the limits
TOLERANCE = 1e-5  # of a limit, as a share of what the output changes by over x's size

# With noise: the steps

DOUBTFUL_ITERS = 4  # an F that takes a ξ is treated as noisy for at least this long
GAIN = 0.5  # a typical step, in widths,
GAIN_ITERS = 5  # which falls as 1/k after this many iterations without travel,
ANNEALED = 0.3  # and in this last share of the budget to zero
REACH = 0.8  # the most of an output's unit that one step is asked to restore
MARGIN = 0.5  # standard errors by which it aims inside a limit
DRIFT = 0.25  # the weight of a step in the running mean of their directions
AGREEMENT = 0.5, 0.8  # between these squared lengths of that mean, momentum rises
MOMENTUM = 0.95  # from 0 to this
LONG_STEP = 0.3  # in widths. It is taken back if it ends worse than expected
SURPRISE = 3.0  # by this many standard errors
LEASH = 1.5  # the furthest that a whole point may be from the iterate
ROUNDED_SHARE = 0.35  # the last of the budget, when whole points must be feasible

# With noise: the estimates and the widths

MEMORY = 0.4  # the most of the run that the running means hold
RARE = 0.5  # slopes that are often 0 and scatter by this share are of a rare event
MOST_SHRINKAGE = 0.7  # of those
NONLINEARITY = 0.5  # the even part of a pair over its odd part, which sets the width
WIDEST = 0.4  # of a variable's size,
TRAVEL = 2.5  # and this times that while it keeps growing
ROUGH = 0.05  # an output whose even part scatters by this share of its odd part
CLEAR_BEND = 0.25  # a bend over its deviation, beyond which the probes come closer,
CLOSEST_PROBE = 0.1  # down to this share of the width
