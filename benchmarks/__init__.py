"""Speed and memory measurements. Run one as `python -m benchmarks.<name>`."""

import os

# JAX reserves three quarters of a GPU's memory, too much for a benchmark that starts a process.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
