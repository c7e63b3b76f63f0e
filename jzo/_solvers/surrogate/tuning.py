"""The tuning numbers of `surrogate`. None has the units of x or of F."""

LARGEST = 40  # variables, beyond which the window holds too few points for each

# The archive, and the window of it that the model is fitted to
ARCHIVE = 512
QUIET_WINDOW = 30, 8  # points, and more for each variable
NOISY_WINDOW = 90, 7
LARGEST_WINDOW = 256
NEAR = 2.0  # within this many steps, the newer of two points is kept
AGEING = 1.0

# The first points
ROUNDS = 3
SETTLED = 4.0
FIRST_STEP = 0.7

# Samples
MOST_PAIRS_A_SAMPLE = 4
CHECK_SPACING = 4
ROUNDING = 8

# The warp
KNEE_QUANTILE = 0.5
KNEE = 4.0
NOISY_KNEE = 2.0
ALPHA=2
GREED = 1.0
NOISY_GREED = 1.0
SHRINK = 0.
HOLDS=.5
WILD = 1e4
LARGEST_RESIDUAL = 3.0

# The kernel
FITS = 1
FIRST_LENGTH = 2.0
LENGTH_PRIOR = 1.0
SHAPE_PRIOR = 1.0
SKEW = 0.3
INFORMATION = 1.0
LARGEST_LENGTH_STEP = 0.3
VARIANCE_PRIOR = 0.2
QUADRATIC = 1.0
TREND = 1.0

# The next points
DRAWS = 96
SHORTEST, LONGEST = 0.1, 2.0
NEWTON_STEPS = 8
NEWTON_REACH = 2.0
OPTIMISM = 1.0
NOISY_OPTIMISM = 2.0
MOVE = 1
CAUTION = 0.2

# The shape of the steps
ELITE = 3.0
DRIFT = 0.3
NOISY_DRIFT = 0.2
LEAST_SPREAD = 0.05

# The answer under noise, and restarts
AVERAGED = 0.5
TOLERANCE = 1.0
PATIENCE = 20, 10
import os as _os
for _kv in _os.environ.get("K", "").split():
    exec(_kv)
