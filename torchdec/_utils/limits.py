"""Sizes beyond which input is refused at once instead of exhausting memory or overflowing."""

MAX_AGENTS = 1_000_000
MAX_LINKS = 100_000_000
MAX_FEATURES = 100_000_000
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_TIMEOUT_SECONDS = 1e8
MAX_COUNT = 2**63 - 1
