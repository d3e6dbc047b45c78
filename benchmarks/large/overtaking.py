"""Where mini-batch steps overtake full-batch steps, in passes and in seconds. Run it alone.

    python -m benchmarks.large.overtaking [--problems 100000 all_pixels]

Each fit runs in a new process, in float32, until its own verdict. Without a batch size, `fit` takes
only steps of L-BFGS. With one, `preconditioned_spider` runs first. "Near" is the first measured
point within one standard error of the end, which a float32 loss on so many rows can still show.
"""

import argparse
import functools
import json
import time
import warnings

import optax_adaspider as oa
from benchmarks.large import largest, peers, problems
from benchmarks.timing import output_of
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

PROBLEMS = {str(rows): functools.partial(largest.tall, rows) for rows in (10**5, 10**6, 10**7)}
PROBLEMS |= {name: largest.PROBLEMS[name] for name in ("tall_mapped", "all_pixels")}
# The batches in one pass. None stands for full-batch steps.
BATCHES = None, 128, 1024


def follow(name, batches):
    problem, log = PROBLEMS[name]().in_dtype("float32"), []
    size, start = batches and problem.rows // batches, time.perf_counter()

    def record(result):
        log.append((result.passes, time.perf_counter() - start, result.loss))

    result = oa.fit(problem.loss_fn, problem.start, problem.data, batch_size=size, callback=record)
    end = result.passes, time.perf_counter() - start
    near = next(x[:2] for x in log if peers.distance(problem, x[2], result.loss) <= 1)
    return {"batch size": size or "all", "says": result.stop_reason, "near": near, "end": end}


def row_of(name, batches):
    arguments = __spec__.name, "--problems", name, "--run", json.dumps(batches)
    settings = {"study": "overtaking", "method": f"fit-{batches}", "name": name}
    found = stored_run(problems.FOLDER, settings, lambda: output_of(*arguments))
    row = {"problem": name, "batch size": found["batch size"], "says": found["says"]}
    return row | {f"{x}: passes, s": "{:.0f}, {:.2g}".format(*found[x]) for x in ("near", "end")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--run", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.run:
        print(json.dumps(follow(options.problems[0], json.loads(options.run))))
    else:
        print_table([row_of(name, batches) for name in options.problems for batches in BATCHES])


if __name__ == "__main__":
    main()
