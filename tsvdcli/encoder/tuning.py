"""The encoder's tuned numbers, grouped by the steps of `encode.py`.

Apart from the margins, they only steer the search, so a wrong one costs time or bytes and never the
bound. Those that --effort changes are in `efforts.py`. A number that a kernel needs when it is
compiled or loaded stays beside that kernel, or in `rates.py`.
"""

from tsvdcli.bitstream.bases.basis import Kind

# Margins. These alone bear on the bound: they leave room for rounding that the checker cannot see.

TILE_SUMMING_MARGIN = 1e-6
"""Of a tile's limits. It is left unused, so that they hold however the user adds up the squares."""
INDEX_SUMMING_MARGIN = 2e-6
"""Of the limit at each index. It is taken off when the array's limits are shared among tiles."""
SHIFT_USED = 0.98
"""Of the limit on the mean. The rest is for the rounding of other machines."""
GUARD_EVERY, GUARD_PIECE, MOST_GUARD_PIECES = 13, 1 << 13, 16
"""A large tile's margin for other machines comes from one piece in so many, of this size at
least."""


# Sharing a target among tiles (survey.py).

BYTES_FOR_ANY_TILE = 80
"""What even an empty tile takes, which a share of the bytes must cover."""
SLAB, SLAB_EVERY, FEWEST_SLABS = 8, 32, 3
"""A quick survey reads one slab this thick in every so many indices, if that gives enough."""
TYPICAL_SLABS = 1.1
"""Slabs stand for their tile if the two standard deviations are within this factor."""


# Missing values and holes (missing.py).

FEW_KINDS_MISSING = 3
"""Up to so many distinct values, a palette is taken without trying a list."""
STAND_IN_FRAMES, STAND_IN_ROWS, STAND_IN_VALUES = 32, 64, 256
"""A stand-in mixes so many frames, by weights fitted to so many rows and values of a frame."""
STAND_IN_RIDGE = 1e-3
"""Keeps the weights small where frames are nearly alike."""
FILL_SWEEPS, COARSE_FILL_SWEEPS = 4, 10
"""Rounds of smoothing a fill. A halved copy is cheap, so it gets more."""
FILL_MOMENTUM = 0.6
"""The share of a round's change that the next repeats, so that few rounds are enough."""
FILL_CROSSINGS = 8
"""An axis that meets the edges of missing regions this much less often than another is left out."""


# Step 2: mapped values (mappings.py, curves.py).

LEAST_RELATIVE_ROOM = 0.45
"""A value that leaves less than this share of the limit to the encoder is kept exactly."""
SINGLE_LOGARITHMS = 2.0**-10
"""Above this relative error, single precision holds the logarithms well enough."""
KNOTS_PER_OCTAVE = 4
"""Of the noise. Between two knots, the error is then within 9% of its share of the noise."""
NOISE_AIM = 0.98
"""The share of the limit that a curve aims at, since the levels of brightness differ a little."""
REACH_OVER_NOISE_ERROR = 2.2
"""A curve aims at no larger RMSE than the limit on each value over this, so few need correcting."""
MOST_PATCHED = 0.003
"""Up to this share of the values are kept exactly, before a tile is coded again more finely."""
STANDS_OUT = 3.0
"""Deviations of the noise by which a value must differ from its neighbours to be a feature."""
CURVE_TRIES = 6
FINER_FOR_TOTAL = 0.6
"""A factor on the error where the total has moved: of the dim values first, and then of all."""
CURVE_STIFFNESS = 0.1
"""What it costs to move a knot, beside a total that is off. It keeps the curve smooth."""
TOTAL_ROUNDS = 6
"""How often a curve is moved to keep the totals of values that are rounded to integers."""
SINGLE_CURVES = 2.0**16
"""Single precision holds mapped values of up to this many times their error."""
MAPPED_CLEARLY_WINS = 0.8
"""Below this share of an exact copy's estimate, mapped values win without that copy being made."""


# Step 4: samples, and the plan of a like tile (planning/sample.py, plan.py).

SAMPLE_RUN = 8
"""Values are read this many at a time, since they share a cache line."""
LEAST_SAMPLED, VALUES_PER_SAMPLED = 64_000, 120
"""A tile's sample has so many values, or one in so many if that is more."""
CORNER_SHARE = 0.4
"""The share of a sample that reads the first corner, where a basis puts its large values."""
MOST_RUN_OCTAVES = 5
"""The spectrum of a DCT or an FFT is cut into bands at so many octaves, as a wavelet's is."""
RESEMBLANCE = 1.3
"""Tiles are alike if their costs for each value, under the same bases, are within this factor."""
FEW_BITS, LOOSE_RESEMBLANCE = 8000, 8
"""Below this cost trials mostly measure chance, so the looser factor holds."""
SHORT_LAST_AXIS = 8
"""Up to this length an axis leads in memory, since the kernels are slow across a short last one."""


# Step 4: the basis of each axis (planning/axis_bases.py). Shares and prices were fitted to the
# coded sizes of faces, turning objects, and hyperspectral, CT, turbulence and climate arrays.

SHORT_AXIS = 64
"""Up to this length an axis starts with no basis, and a learned one is always tried."""
TRIAL_VALUES, VALUES_PER_TRIAL_VALUE, FEWEST_TRIAL_FIBRES = 40_000, 300, 48
"""The trial of an axis reads so many values, or one in so many of a large tile, in enough
fibres."""
TRIAL_GRAM_FIBRES, GRAM_FIBRES = 12, 200
"""The fibres in a Gram matrix for each index of the axis: on trial, and for the basis that is
stored."""
LEAST_GRAM_FIBRES = 2000
"""A short axis needs this many all the same."""
CHEAP_EIGEN_WORK = 2
"""Up to this many times the tile's size, the cube of an axis is not worth screening for."""
WORTH_A_CHANGE = 0.997
"""A basis must bring the cost below this share, or the pass that changes it is not repaid."""
BASIS_HANDICAPS = {Kind.LEARNED: 0.045, Kind.DCT: 0.0, Kind.IDENTITY: 0.01, Kind.WAVELET: 0.025}
"""Shares of a sparse tile's cost that the estimate misses: the errors of wavelets add up, and a
learned basis is rounded, and leaves the contexts less to find."""
BASIS_PRICE_FACTOR, BASIS_HEADER_BITS = 1.2, 100
"""A stored basis costs this many times its estimated bits, after so many are added for its
header."""
SCREEN_RANK, SCREEN_GAIN = 12, 0.9
"""So many learned directions must leave under this share of what cosines leave, to go on trial."""
FIBRES_FOR_A_PERIOD, FEWEST_PERIODS, LONGEST_PERIOD = 24, 3, 400
"""A period is sought in so many fibres. It must recur this often, and be no longer than this."""
LEAST_ECHO = 0.15
"""A period needs this correlation of an axis's changes with those one period later."""
EIGEN_WORK_PER_VALUE = 30
"""Eigenvectors cost the cube of the length, and coding a value about as much as 30 of those."""
VECTOR_COARSENESS = 1.9
"""A vector is rounded this much more coarsely than its leak into later rows would suggest."""
CODED_LOSS = 0.3
"""The squared error of a coded value, in squared steps."""
VECTOR_BITS_PER_SQUARE = 17
"""How the bits of a vector's entry grow with its squared size."""
VECTOR_BITS_PER_ENTRY = 0.1
"""What even an entry of zero takes."""
FIBRES_READ_TOGETHER = 16
"""Fibres are read this many at a time, since they share cache lines."""


# Step 4: low tubal rank that no basis shows (planning/low_rank_probe.py). The thresholds were
# fitted to the paper's examples, which must pass, and to images and fields, which must not.

LONGEST_PROBED_SIDE = 2048
"""Singular values cost the cube of a slice's shorter side."""
PROBED_ROWS, FEWER_PROBED_ROWS, VALUES_WORTH_A_FULL_PROBE = 64, 40, 1_000_000
"""A probe reads so many rows of a slice, and fewer in a small tile, whose time it would
dominate."""
GLIMPSED_TUBES, GLIMPSED_VALUES = 64, 512
"""So many tubes show which slices matter, and so many values the cost under no basis."""
POOR_COST = 2
"""Bits for each value. Bases that do better have left no room for hidden low rank."""
SMOOTH_GAIN = 2
"""Bits for each value. Bases that save more have found the structure of the data."""
PROBE_CLEARLY_WINS = 0.7
"""A probe is rough, so its factors must cost less than this share of what the bases do."""
SIGNAL_SHARE = 5 / 8
"""The rest of a probe's singular values are taken for noise."""


# Steps 4 and 5: the layout, and whether factors pay (planning/factor_choice.py). Gains and
# handicaps are shares of the tile's cost, fitted to the coded sizes of faces, turning objects,
# videos, and hyperspectral, turbulence and climate arrays.

FACTOR_ALLOWANCE = 1.1
"""A tile is stored as factors where they take at most this many times the bytes of another way."""
FEWEST_VALUES_TO_FACTOR = 1 << 13
"""A smaller tile would spend more time on finding factors than on all else."""
MEANINGFUL_SIDE = 16
"""With a shorter side, a slice has too few possible ranks for one to be informative."""
ROWS_TRIED, DIRECTIONS_TRIED = 48, 24
"""An estimate looks at so many of the most energetic rows, and finds so many directions in them."""
MOST_BANDS, TALLEST = 21, 16
"""A tube axis is taken to have at most so many bands. A slice may be this much taller than wide."""
POOL_FIBRES, FIBRES_IN_A_RUN, MOST_RUN_VALUES = 2000, 192, 1 << 18
"""The fibres drawn from a tile and from one run, and the most values in a run that is read
whole."""
VALUES_PER_VALUE_TRIED, RUNS_TRIED = 32, (4, 16)
"""Estimates read one value in so many, from a count of runs within this range."""
LARGE_FIBRE = 30
"""In squared steps. Larger fibres are damped, or a few would decide the directions of a sample."""
MIDDLE_RUN_LENGTHS = (4, 16)
"""These are tried too where a Q for each single slice looks promising."""
LEARNABLE = 1.25
"""An axis can be Q's side if a learned basis costs at most this much more than its best."""
AS_LEARNABLE = 0.1
"""A second axis is tried if it comes this near to the first."""
REFLECTOR_PRICE_FACTOR = 2.0
"""A reflector costs its bits, and as much again through its rounding and lost contexts."""
WORTH_FACTORS, WORTH_RUNS = 0.005, -0.005
"""What runs must gain over no factors, and over one Q. Under a learned basis the estimate of their
gain errs low."""
SHORT_SLICE_HANDICAP = 0.003
"""Of two layouts that cost alike, the one whose rank means something wins."""
BUSY_HANDICAP = 0.02
"""Among many coded values, contexts already find much of what a run's own Q would."""
TRANSPOSING_HANDICAP, SLOW_TO_TRANSPOSE = 0.004, 1 << 23
"""Tubes along the last axis make a large tile slow to lay out, and to restore."""
RANK_BITS = 1.5
"""What the rank of one slice takes to store."""
SPLIT_WIDTHS = range(6, 11), range(12, 21), range(24, 41)
"""From each range, the width that needs the least padding is tried."""
FEWEST_STRETCHES, MOST_AXES_TO_SPLIT = 3, 5
"""A split must leave so many stretches, in a tile with no more axes than this."""
FIRST_VECTOR_BITS = 2
"""For each index of the axis. A learned basis with one vector costs little more than the DCT."""
WHOLE_AXIS_CHEAP_ENOUGH = 1.06
"""Where a whole axis costs no more than this, splits are not tried."""
SPLIT_HANDICAP = 0.03
"""What the estimate for a split axis misses."""
SHORT_SIDE_HANDICAP = 0.02
"""Of two sides for Q that cost alike, the one whose rank means something wins."""
WORTH_CODING_ON_TRIAL = 1 << 19
"""Up to this size, a layout that the user named is coded with and without a Q for each slice. For
a larger tile the estimates decide."""
WORTH_A_PERIOD = 0.97
"""A split at a period must bring the cost below this share, since the tile is then transformed
anew."""
FACTORS_MUST_SAVE = 0.005
"""The share of its bytes that a trial with factors must save. Less is chance, and no sign of low
rank."""


# Step 6: the factors (transform/factors.py). The prices were fitted to faces and spectra, where
# ranks fall by a fifth or more and sizes do not rise.

WORTH_A_ROW = 1.9
"""Steps. A smaller value, alone in its row, does not repay its bits."""
RANK_PRICE = 0.7
"""What a row within the rank must gain, in squared steps."""
NOISE_AT_FIXED_RANK = 0.02
"""Quantisation may add this share to the truncation's squared error."""
LEAST_RUN_SAMPLE, VALUES_PER_RUN_SAMPLE = 100_000, 50
"""Reflectors are judged on so many values, or on one in so many if that is more."""
FEWEST_RUN_FIBRES, MOST_RUN_FIBRES = 48, 4096
"""The fibres of each run that this may come to."""
MOST_FIBRES_WEIGHED = 1 << 20
"""Beyond this, columns are thinned before they are drawn by their cost."""
COMPONENT_BUDGET = 0.15
"""Components stop paying for their direction once those after them hold this share of the error."""
MOST_ROWS_UNSKETCHED, SPARE_DIRECTIONS = 160, 16
"""Up to so many rows, eigenvectors are quicker than the sketch. They keep so many components beyond
the budget, as the sketch's last blocks do."""
MOST_REFITTED_VALUES = 1 << 21
"""Of one run, when its Q is fitted anew. Beyond that its columns are thinned."""
REFIT_INERTIA = 1e-3
"""Keeps a direction where it is if nothing of it survives."""


# Step 7: gains for the indices of an axis (rate_control.py).

LIMITS_ALIKE = 1.05
"""Bounds within this factor of each other need no gains."""
EVEN_ENOUGH = 0.96
"""Gains are done once the typical index uses this much of the share that the worst one uses."""
MOST_GAIN_CORRECTION = 1.6
"""One round changes a gain by this factor at most, since the next plan differs too."""
SPENT_INDEX = 0.9
"""An index whose error is this share of its deviation has no more bytes to give up."""


# Step 8: estimates of loss and size (rates.py), fitted to the coder's results on images and
# simulation fields.

FINE_LOSS = 0.35
"""The squared error for each value well above the step, with a little to spare."""
ROUGHNESS = 0.92
"""The coder may come to this share of a histogram's estimate of its bytes."""
PLACING_SHARE = 0.8
"""Saying where the zeros are adds this share to the bits, but no more than a bit for each value."""
SIGNIFICANCE_BITS, SIGNIFICANCE_KNEE = 1.1, 4
"""What it takes to say that a value is not zero, and the fourth power of the size that takes
half."""
STEP_RESOLUTION = 0.005
"""In octaves. A step is solved for no more closely, since the estimates are no better."""
EXACT_BEATS_UNIFORM = 1.25
"""An exact copy beats a uniform quantiser only where values repeat, and seldom by this factor."""
NEARLY_EXACT = 0.1
"""Below this RMSE, 99 integers in 100 must be right, so an exact copy is always considered."""
EXACT_NEVER_WINS = 500
"""Beyond this ratio, an exact copy is not even estimated."""


# Step 9: the first guess at the step (rate_control.py).

ROOM_FOR_SINGLE = 2.0**-11
"""Finer errors than this are too near the rounding of single precision."""
REACH_OVER_RMSE = 2.5
"""A limit on each error is taken to ask for an RMSE this many times smaller."""
PLANNING_STEP_AT_RANK = 0.03
"""In standard deviations. The real step follows from what the truncation leaves."""
REACH_TRIAL, REACH_FACTOR, REACH_POWER, MOST_REACH_RATIO = 0.9, 0.8, 0.62, 10
"""The curve of `RateControl.for_reach`. On images and fields, it comes within about 5% of the best
size."""
DENSE_GAIN, SPARSE_GAIN, GAIN_PER_WAVELET = 0.8, 0.2, 0.05
"""The real squared error over the histogram's. Fitted to faces, turning objects, and hyperspectral
and climate arrays."""
SLOPE_GAIN = 1.08
"""The real error grows this much faster with the step than the histogram's. Fitted likewise."""
SHARE_WITHOUT_FILTER, SHARE_WHEN_BUSY = 1.03, 0.09
"""The guess at the step counts on the filter and the trellis. Fitted to images and fields."""
FEW_VALUES_TO_GUESS, WORTH_SPARING_THE_FILTER = 1 << 14, 1 << 24
"""Up to the first size the planner's guess stands. From the second on, calibration applies no
filter."""
FILTER_FLATTERY = 0.08
"""The filter removes this much less of the real error than of the forecast it was fitted to.
That was not so on the large tiles that are calibrated without it."""
ERROR_PER_BIT = 0.5
"""Squared steps. What a coarser step really trades, as measured on images and spectra."""


# Step 9: the search for the step (rate_control.py, transform/coder.py).

USUAL_SLACK = 0.009
"""The share of a limit that may stay unused."""
MOST_STEP_TRIES = 14
"""After so many attempts, the best one so far stands."""
PATIENCE_LOST, ALWAYS_ENOUGH = 0.003, 0.975
"""Each try widens the share that is accepted, down to a floor."""
SLACK_PER_BYTE, MOST_SLACK = 4, 0.02
"""The more bytes a value takes, the less of the size an unused percent of error costs."""
TRIFLING_BYTES, MOST_TRIFLE = 1000, 0.1
"""A tile smaller than this has more slack, since a percent of its error is worth a few bytes."""
FOLLOWER_SLACK = 2.2
"""A tile that starts from another's step may leave this much more unused, and so be coded once."""
MOST_SLACK_AIMED_AT = 0.11
"""A first guess is rarely off by half of this, so to aim lower would only cost bytes."""
SLACK_WHEN_STEERED, SLACK_AFTER_ONE_PASS = 0.5, 1.4
"""Times the slack. A calibrated pass is accurate enough to aim at half of the first, and it is
repeated only if it leaves more than the second."""
FEW_VALUES_TO_RECODE, SPARSE_SHARE, SLACK_WHEN_BOLD = 1 << 20, 0.05, 0.25
"""A small tile with few values above the step aims closer still. A percent of its error is worth
nearly three of its bytes, and a miss costs little time."""
SIZE_SLOPE, MOST_SIZE_SLOPE = 0.25, 1.5
"""A first guess at −d log(size) / d log(step), for each value in a byte, and its ceiling."""
FEEDBACK_PULL = 0.3
"""The share of the way that a round of feedback goes. At 0.5 it diverges under three wavelet
axes."""


# Step 9: the restoring filter (transform/filter_fit.py). The thresholds were fitted to faces,
# turning objects, and hyperspectral, turbulence and climate arrays.

FILTER_RUN = 4
"""Samples are read this many at a time, since they share cache lines."""
VALUES_PER_FILTER_SAMPLE, LEAST_FILTER_SAMPLES, MOST_FILTER_SAMPLES = 400, 10_000, 60_000
"""The filter is fitted to one value in so many, within this range."""
CANDIDATES_PER_TAP, FILTER_REACH = 3, 3
"""Each tap is chosen from so many neighbours, at most this far away along an axis."""
FILTER_TAP_BITS, FILTER_BITS = 36, 80
"""What a tap and the filter's header take to store, which they must repay."""
FILTER_RIDGE = 1e-4
"""Keeps the weights small where taps are nearly alike."""
FILTER_CLIP = 1.9
"""In units of the RMSE. A larger difference from a neighbour is an edge, and no error."""
LEAST_TAP_GAIN = 0.016
"""Over the count of taps allowed, the share of the squared error that one must remove."""
LEAST_FILTER_GAIN = 0.006
"""The share of the squared error that a filter must remove to be worth its time."""


# Step 9: the entropy coder's contexts and streams (entropy/).

MODELLING_HOLDS = 0.7, 4.0
"""Contexts are fitted anew once the step has changed by more than these factors."""
VALUES_WORTH_FITTING = 20_000
"""A smaller block would not repay the weights in its header."""
VALUES_PER_CONTEXT_DRAW, LEAST_CONTEXT_DRAWS = 300, 20_000
"""Contexts are fitted to one value in so many, and to no fewer than this."""
SIGN_VALUES = 30_000
"""So many values show along which axes the signs agree."""
THINNEST_STREAM = 8
"""In indices. A thinner stream would lose most of its neighbours."""
NEIGHBOURS_CUT = 1000
"""The context weight that cuts lose, times the length of their axis. Fitted to faces and fields."""
IDLE_WORK = 0.01
"""The time that a value near zero takes, against one that is coded."""
WORK_FOR_TWO_STREAMS = 250_000
"""A stream learns its models anew, so their count grows only as the root of the work."""
BUSY_VALUES_WORTH_TABLES = 40_000
"""With fewer, the tables take a share of the bytes that counts, and save little time."""
ROWS_WORTH_TABLES = 64
"""The table coder takes its contexts from earlier rows alone, so it needs this many."""
WEIGHT_ROUNDS = 14
"""Rounds of fitting the context weights, at the default effort."""
WEIGHT_TOTAL = 250
"""The sum of the weights, which leaves whole numbers fine enough."""
WEIGHT_OVERSTEP = 1.7
"""Each round's correction is raised to this power. Larger ones oscillate on images."""
LEAST_CONTEXT_MEAN = 0.0005
"""Even among zeros, a value is expected to be this large, which keeps the likelihood finite."""
SAMPLE_BOX = (2, 2, 3, 5, 24)
"""The sides of the boxes in which neighbours are looked at."""
VALUES_IN_BOXES = 24_000
"""All the boxes together hold about this many."""
DIFFERENCES_CLEARLY_WIN = 0.98
"""Differences spread an error in the estimate, so they must win by this much."""


# Step 9: the check (checker.py).

CORRECTION_STEPS = (1.5, 0.9, 0.45)
"""In units of the largest error. Coarse is cheapest; finer leaves room for a coarse type."""


# Step 9: the uniform quantiser (uniform.py).

UNIFORM_DISCOUNT = 0.85
"""Small boxes see less context than the coder does. Fitted to CT, counts and rain."""
FIRST_GLANCE, CLEARLY_BEHIND = 0.2, 1.8
"""This share of the boxes is enough where the estimate is so many times the transform's size."""
EVENLY_SPACED = 0.1
"""Values are evenly spaced already if rounding to their step uses no more than this share of the
bound."""
MOST_OWN_LEVELS = 1024
"""With more distinct values than this, no such step is sought."""
QUIET_LEVEL, PULL_SLOPE = 0.1, 4.0
"""The level of a quiet neighbourhood, and d log(error) / d log(pull). Fitted to CT."""


# Exact values (exact/).

EXACT_DISCOUNT = 0.75
"""Small boxes see less context than the coder does. Fitted to CT and label volumes."""
MOSTLY_FLAT, BITS_PER_CHANGE = 0.8, 3.8
"""A value that differs from its neighbour takes about so many bits, or in flat regions one."""
EXACT_DOUBT = 1.15
"""An estimate from a sample may be too high by this factor."""
FEWEST_BYTES_TO_MODEL = 32
"""Below this size, no header repays itself."""
MAPPING_SAMPLES, MAPPING_NEIGHBOURS = 2048, 12
"""A mapping to integers is judged on so many numbers, each predicted from so many neighbours."""
COMMON_VALUE = 0.02
"""The commonest value is tried as a missing one if it has this share of the tile."""
MASK_DISCOUNT = 0.7
"""The coder of a mask sees more neighbours than its estimate does."""
FEWEST_LEVELS_TO_PREDICT = 24
"""A smaller zone would not repay a predictor of its own."""
PREDICTOR_TAP_BITS = 30
"""What a tap takes to store."""
SAMPLES_PER_TAP = 256
"""A predictor is fitted to at most so many levels for each tap."""
LEAST_PREDICTOR_GAIN = 0.06
"""In bits for each level, over the most taps. A tap that saves less is not worth its time."""
ZSTD_LEVEL = 3
"""zstd's own default. It serves as the quick estimate, and LZMA as the thorough coder."""
GLIMPSES, LEAST_GLIMPSE, MOST_GLIMPSE = 4, 1 << 10, 1 << 15
"""LZMA's gain over zstd is taken from so many stretches, whose bytes lie within this range."""
NEAR_LANDMARKS = 128
"""zstd is taken to find a repeat by itself if it lies within so many landmarks."""
WORTH_A_SECOND_LOOK, LONGEST_LOOK, DOUBT_AFTER_A_SECOND_LOOK = 1 << 19, 1 << 18, 0.99
"""LZMA can take a second for each megabyte. From this size on, a close call is judged again on two
longer stretches, of this length at most."""
LZMA_GAIN = 0.5
"""LZMA seldom takes less than this share of what zstd takes."""

# A limit on each frame of a stack (frames.py).

FRAME_AIM = 0.9
"""Gains aim at this share of a frame's limit, since the frames at one index differ in error."""
FINEST_FRAME_AIM = 1.0
"""For whole numbers. Below it, corrections cost no more than a finer step would."""
FAR_DIMMER = 64
"""A frame whose limit is this much below those at its index is stored exactly."""
OCTAVES_OF_EXACT = 16
"""An exact frame takes about as many bytes as one whose step is this many octaves finer."""
CORRECTED_FRAME_AIM = 0.98
"""The rest is for the rounding of the values' own type."""
