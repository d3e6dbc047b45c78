"""The errors of two coefficients beside 4100 effects, against pyfixest's. Run it alone.

    python -m benchmarks.inference.fixed_effects [--repeats 9]

Each new process calls `fit` twice and then `covariance` twice, on float32 data.
"""

import argparse
import functools
import json

import numpy as np
import pandas as pd

import optax_adaspider as oa
from benchmarks.large import other_losses
from benchmarks.timing import output_of, timed
from optax_adaspider.experiments.commands import print_table

KINDS = {"robust": "hetero", "clustered by student": {"CRV1": "s"}}


def with_covariance(kind, problem):
    fit = functools.partial(oa.fit, problem.loss_fn, problem.start, problem.data)
    (first_fit, result), (second_fit, _) = timed(fit), timed(fit)
    options = {
        "mask": {name: name == "fixed" for name in result.params},
        "clusters": None if kind == "robust" else problem.data[1][0],
    }
    call = functools.partial(oa.covariance, problem.loss_fn, result.params, problem.data, **options)
    (first, found), (second, _) = timed(call), timed(call)
    seconds = [first_fit, second_fit, first, second]
    return {"seconds": seconds, "errors": found.standard_errors["fixed"].tolist()}


def with_pyfixest(kind, problem):
    """Its errors with no small-sample factor, times the factor that our docs give."""
    import pyfixest

    columns, (students, lecturers), scores = problem.data
    frame = pd.DataFrame(np.c_[columns, scores], columns=["a", "b", "y"], dtype=float)
    frame = frame.assign(s=students, d=lecturers)
    options = {"vcov": KINDS[kind], "ssc": pyfixest.ssc(k_adj=False, G_adj=False)}
    errors = pyfixest.feols("y ~ a + b | s + d", frame, fixef_rm="none", **options).se().to_numpy()
    rows, groups = len(frame), frame.s.nunique()
    rank = 2 + groups + frame.d.nunique() - 1
    factor = 1 if kind == "robust" else groups / (groups - 1) * (rows - 1) / (rows - rank)
    return errors * factor**0.5


def summary(kind, problem, repeats):
    runs = [output_of(__spec__.name, "--run", kind) for _ in range(repeats)]
    seconds = np.array([run["seconds"] for run in runs])
    ratios = np.median(seconds[:, 2:] / seconds[:, :2], 0)
    differences = abs(runs[0]["errors"] / with_pyfixest(kind, problem) - 1)
    return {
        "kind": kind,
        "largest difference": f"{differences.max():.0e}",
        "fit: first, second": "{:.2f}, {:.2f}".format(*np.median(seconds[:, :2], 0)),
        "covariance: first, second": "{:.2f}, {:.2f}".format(*np.median(seconds[:, 2:], 0)),
        "ratios": "{:.2f}, {:.2f}".format(*ratios),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--run", choices=KINDS, help=argparse.SUPPRESS)
    options, problem = parser.parse_args(), other_losses.fixed_effects().in_dtype("float32")
    if options.run:
        print(json.dumps(with_covariance(options.run, problem)))
    else:
        print_table([summary(kind, problem, options.repeats) for kind in KINDS])


if __name__ == "__main__":
    main()
