"""Limits on input, set well above real use and checked before anything is allocated."""

from .errors import InputError

MAX_FIT_ORDER = 64
MAX_PHASES = 2000  # of one holding time
MAX_PROBLEM_BYTES = 8 * 2**30
MAX_STEPS = 2**20  # of one integration
MAX_CELLS = 1000  # of an age grid
MAX_PATH_STEPS = 5_000_000  # of one simulated path
MAX_SIMULATED_JUMPS = 10**9  # over all paths
MAX_SWEEP_POINTS = 10**7
MAX_FILE_BYTES = 512 * 2**20  # of a log, a table of durations or a matrix in text
MAX_WORKBOOK_BYTES = 2**30  # of an .xlsx file, unpacked
MAX_LOG_MODES = 200
MAX_DOCUMENT_BYTES = 16 * 2**20  # of a problem or process file
MAX_NESTING = 32  # of the tables and lists in one
MAX_FILE_MODES = 1000


def check_limit(what: str, value: float, limit: float, unit: str = "") -> None:
    """Refuse `value` if it is past `limit`."""
    if value > limit:
        unit = f" {unit}" if unit else ""
        raise InputError(f"{what}: {value:,.0f}{unit} is past the limit of {limit:,.0f}{unit}")
