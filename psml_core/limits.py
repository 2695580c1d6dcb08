"""The most that one job may ask for. docs/limits.md states the same figures."""

FILE_BYTES = 64 * 2**20
UNPACKED_BYTES = 128 * 2**20
ROWS = 1_000_000
COLUMNS = 1_000
CELLS = 10_000_000
# The entries of a table's `columns`, and the labels of its `pivot` or its DVID.
MADE_COLUMNS = 100
PIVOT_LABELS = 200

STATES = 1_000
# Those that are estimated; and all of them, or a model's covariates, or what is derived.
ESTIMATED, PARAMETERS = 500, 2_000
# Those that second differences can serve. With more, a fit needs residuals or scores.
DIFFERENCED_PARAMETERS = 100
INDICES = 20
INDEX_LABELS = 1_000
# That one part of a job stands for, once its indices are written out.
NAMES = 20_000
# The numbers in all constants; and the terms in all formulas, once they are written out.
CONSTANTS = 2_000_000
EXPANDED_TERMS = 1_000_000
# The values of all parameters that go `by` a column.
LABELS = 500
RANDOM_PARAMETERS = 10
REACTIONS = 10_000
OBSERVED_COLUMNS = 200
NAME_LENGTH = 64
# Of any text in a job but its tables; and the numbers, texts, lists and maps in a whole job.
TEXT_LENGTH = 4_096
JOB_VALUES = 200_000
EXPRESSION_LENGTH = 2_000
EXPRESSION_DEPTH = 50
KERNEL_OPERATIONS = 1_000_000
DEFINITIONS = 5_000
# In all the definitions of a job together; each counts once, however often it is used.
DEFINED_OPERATIONS = 300_000
EVENTS = 200
EVENT_TIMES = 1_000
# Those that a steady-state dose reaches. Its formula grows with their cube.
STEADY_STATES = 6
# Of one event at one instant.
COINCIDENT_EVENTS = 16
# Over all series: the times that events happen, and the rows of the covariate table.
NODES = 2_000_000
# In the dynamics, the events and the initial states together.
DRAWS = 5_000
# The past values that a path keeps for all its delays; and if the model has many states.
PAST_VALUES, PAST_VALUES_OF_MANY = 300, 5_000

PATHS = 1_000_000
SUBSTEPS = 10_000
REPEATS = 100_000
REPLICATES = 1_000_000
CALIBRATION = 10_000
STUDY_REPLICATES = 10_000
STUDY_METHODS = 20
LAMBDAS = 200
STARTS = 1_000
BUDGET = 100_000
PROFILE_POINTS = 200
RESULT_VALUES = 5_000_000
FORECAST_VALUES = 20_000

# Steps that are laid to follow a model, times (8 + the square of the number of states).
LAID_VALUES = 10_000_000
MEMORY_BYTES = 2 * 2**30
# One path crossing one Euler step, for each state.
WORK = 10**14
# Rows. For more, the tables would make a result of many megabytes.
STATES_BY_DEFAULT = 2000
