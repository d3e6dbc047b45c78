"""Times a call, or runs one in a new process."""

import json
import subprocess
import sys
import time

import jax


def timed(function, *args):
    start = time.perf_counter()
    value = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, value


def output_of(module, *arguments):
    """The JSON that a module prints last, in a new process."""
    output = subprocess.check_output([sys.executable, "-m", module, *arguments])
    return json.loads(output.splitlines()[-1])
