"""Sizes beyond which input is refused at once instead of exhausting memory or overflowing."""

MAX_AGENTS = 1_000_000
MAX_LINKS = 25_000_000
MAX_MATRIX_ROWS = 10_000
MAX_ROUNDS = 100_000
MIN_RATE, MAX_RATE = 1e-100, 1e30
MIN_SHARE = 1e-18
MAX_FEATURES = 100_000_000
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_TIMEOUT_SECONDS = 1e8
MAX_COUNT = 2**63 - 1
