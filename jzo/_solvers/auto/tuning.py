"""The tuning numbers of `auto`. None has the units of x or of F.

A sweep is as many pairs as there are variables. σ is the size of the probes in each
variable, in widths.
"""

# The plan

MODEL_EVALS = 100, 100  # for the model, and more for each variable,
MOST_MODEL_EVALS = 1000  # up to this
LONGEST_RELAY = 3  # with a budget of more than this times that, descent does it all
VARIABLES_A_PAIR = 8  # the model's batch has a pair for this many
LEAST_LOW_RANK = 2**14  # variables, from which the probes may be of low rank,
LOW_RANK_SAVING = 8  # if that stores this many times fewer numbers
MOST_PAIRS = 16  # beyond this, more samples help more than more directions
WANTED_ITERS = 150  # a tighter budget gets smaller batches,
FEWEST_PAIRS = 4  # down to this size,
FEWEST_ITERS = 20  # unless that leaves fewer iterations than this

# The set

PENALTY = 0.3  # for leaving one that is no box, as a share of the probes' spread
WHOLE_TURNS = 8  # beside real variables, whole ones leap once in this many generations

# The start of a descent

FEW_SWEEPS = 12  # with a budget of fewer, σ starts lower,
SHORT_SIGMA = 2.5  # down to this over √n
JITTER = 0.01  # how far from the centre it is, in widths

# Noise and the incumbent

NOISE_SHARE = 0.01  # F is noisy if a repeat differs by this share of the probes' spread
PROVEN_GAIN = 20.0  # a gain from before that stands if it is this times the difference
GAP_CLIP = 8.0  # the most that one pair of twins may differ from the running gap
GAP_TO_NOISE = 1.7  # the noise, as a multiple of the geometric mean of the gaps
LOSING_STREAK = 7  # lost duels in a row, after which the search retreats
RETREAT = 0.5  # and multiplies σ by this

# Restarts

ROUNDING = 4  # a difference of this many floats says nothing
ABANDON = 1e-3  # a search ends if its probes span this share of its lag
RESTART_WIDTHS = (1.0, 1.0, 3.0, 1.0, 10.0)  # of successive searches, in a cycle

# BFGS

BFGS_SWEEPS = 10  # it runs only if the budget allows this many gradients
BFGS_PROBE = 0.01  # the length of its probes, as a share of its step
BFGS_RESCALE = 3.0  # the most that second differences may stretch a row at a time
BFGS_CURVATURE = 1e4  # a pair that disagrees with the model by this factor is skipped
FIRST_TRUST = 0.25  # the first trust radius, in widths
TRUST_GROWTH = 2.0  # the radius after a success, as a multiple of the step
TRUST_SHRINKAGE = 3.0  # and the step over the radius after a failure
BFGS_PATIENCE = 6.0  # it ends after this many failures,
BFGS_FORGIVENESS = 0.5  # less this many for each success

# The evolution strategy's schedule

RANKED_SHARE = 0.65  # under noise it goes by ranks for this share of the budget,
RANKED_SWEEPS = 600  # or this many sweeps if they are fewer
HOLD = 0.5  # the share of the budget after which noisy steps are annealed
MEMORY = 3.0  # the least iterations in a running mean, and sweeps in a noisy path
AGEING = 0.1  # a running mean of noisy values holds this share of the search
QUIET_MEMORY = 2.0  # the sweeps in a path without noise
LONGEST_SWEEP = 16  # the most iterations that count as one sweep of a noisy path
PATH_AGEING = 0.02  # a noisy path is longer by this share of the search,
PATH_SETTLING = 0.25  # and by this share of the centres in the average
AVERAGED = 0.1  # the most of the search that the average holds

# Its steps, as multiples of σ

RANKED_STEP = 0.7  # by ranks, with FEWEST_PAIRS pairs
VALUED_STEP = 0.25  # by values
NEWTON_SHARE = 0.7  # a step by values is at most this share of Newton's,
GAIN = 25.0  # and at least this times the scatter over the sweeps so far
LONGEST_STEP = 3.0  # as far as that is within this many times the probes
LARGEST_SCATTER = 3.0  # in ceilings, for a sample that shows no curvature
WALK = 4.0  # without a metric, the ceilings that a random walk covers in the budget,
LONGEST_WALK = 1e4  # or in this many iterations if they are fewer
CLIP = 3.0  # differences are cut softly at this times their level and √horizon
MOMENTUM_SWEEPS = 0.25  # the velocity remembers this many sweeps,
MOMENTUM = 10.0  # and at most this many iterations

# Its σ. Each pair is for a noisy search when young and when mature

STRAIGHTNESS = 0.85, 0.7  # σ grows above this; without noise, above 1
NEWTON_REACH = 0.2, 1.0  # σ shrinks while Newton's step is below this times σ
NOISY_GROWTH = 0.25  # the most that log σ grows at a time, so that the duels keep up
LEAST_PATH_SQUARE = 0.5, 0.3  # of ranked steps, here without noise and with it
MOST_FREEDOM = 100  # the most dimensions that a test of straightness relies on
SIGNAL = 1.15  # the probes must change F by this times the noise, in 10 variables,
SIGNAL_POWER = 0.15  # and in more by n/10 to this power times that
LEVEL_POWER = 0.7  # how the differences are expected to fall with σ

# Its metric

STRETCH = 0.25, 0.18  # the rate of HE-ES's update, without noise and with it
BEND_RATIO = 3.0  # the largest ratio of curvatures that one iteration acts on
DOUBT = 2.0  # a curvature below this times the noise counts as none
RANK_MU = 0.025  # the rate of the rank-μ update
RANK_ONE = 0.8  # the rate of the rank-one update, times about n
LARGEST_RANK_ONE = 64  # variables, above which it is too slow to pay
CONDITION = 0.8  # squared lengths of rows stay within eps to ± this power
LONGEST_REACH = 3.0  # no probe is longer than this times the ceiling
