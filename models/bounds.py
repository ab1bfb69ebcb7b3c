"""The largest inputs that varplan accepts. Each is well above real use."""

MAX_FILE_BYTES = 200 * 2**20
MAX_MODEL_BYTES = 1000 * 2**20
MAX_INCLUDE_DEPTH = 32
MAX_NODES = 500_000
MAX_STEPS = 600_000
MAX_EXHAUSTIVE_PLANS = 200_000
