"""The largest inputs that are accepted. Each is far above real use, and is refused quickly."""

MAX_FILE_BYTES = 256 * 2**20  # a data table (also once unpacked) or an SBML file
MAX_RUN_FILE_BYTES = 4 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_TITLE_ROWS = 200  # above the header
MAX_TABLE_CELLS = 30_000_000
MAX_TABLE_FILES = 10_000
MAX_GROUPS = 1_000  # that an unused column is checked for forming
MAX_MEASUREMENTS = 100_000
MAX_MAGNITUDE = 1e60  # of a number in a table, so that no variance overflows

MAX_SPECIES = 2_000
MAX_SETTLING_SPECIES = 50  # with a steady start, for which all their covariances are followed
MAX_REACTIONS = 5_000
MAX_EVENTS_IN_MODEL = 1_000
MAX_PARAMETERS = 20_000
MAX_INFERRED_PARAMETERS = 500
MAX_CELL_VALUES = 2_000
MAX_OBSERVABLES = 2_000
MAX_CONDITIONS = 1_000
MAX_INPUTS = 100
MAX_INPUT_ROWS = 100_000  # of one input, over all its conditions
MAX_PAIRED_OBSERVABLES = 40  # for statistics of every pair
MAX_STOICHIOMETRY = 1_000_000
MAX_MASS_ACTION_ORDER = 100  # molecules of one reactant
MAX_NAME_CHARACTERS = 200
MAX_FORMULA_CHARACTERS = 1_000_000
MAX_MODEL_TERMS = 2_000_000  # of all formulas together, written out
MAX_COUNT = 2**31 - 1  # an initial count, or a bound of an integer prior

LARGEST_TERM = 2.0**56  # an observable's value in one cell, so that its sums stay exact

MAX_CHAINS = 10_000
MAX_STEPS = 10**12
MAX_DRAWS = 1_000_000
MAX_ENSEMBLE_CELLS = 10_000_000
MAX_TRAJECTORY_EVENTS = 10**15
MAX_SEED = 2**63 - 1
