import csv
import json
import math
import re
import shutil
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, run_python
from support.images import write_images
from support.problem import DATA, START, X, Y, loss_fn, to_params

from optax_adaspider.experiments import logistic, plots, store, theorem
from optax_adaspider.experiments.cli import main
from optax_adaspider.experiments.datasets import Dataset
from optax_adaspider.experiments.logistic_study import RATES
from optax_adaspider.experiments.methods import run_method
from optax_adaspider.experiments.network_study import find_events

COMMAND = ("-m", "optax_adaspider.experiments")


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def run(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture
def own_file(tmp_path):
    np.savetxt(tmp_path / "own.csv", np.column_stack([X, Y]), delimiter=",")
    return tmp_path / "own.csv"


@pytest.mark.parametrize(("penalty", "term"), [("nonconvex", 0.8), ("l2", 2.0)])
def test_the_logistic_loss(penalty, term):
    batch = (jnp.array([[1.0], [0.0]]), jnp.array([-1.0, 1.0]))
    actual = logistic.logistic_loss(jnp.array([2.0]), batch, penalty, 0.1)
    assert actual == pytest.approx((math.log(1 + math.e**2) + math.log(2)) / 2 + 0.1 * term)


@pytest.mark.slow
def test_rivals_are_tuned_on_one_set_and_carried_over(own_file, tmp_path):
    other, out = tmp_path / "steep.csv", tmp_path / "out"
    np.savetxt(other, np.column_stack([30 * X, Y]), delimiter=",")
    assert run("logistic", own_file, other, "--seeds", 2, "--passes", 9, "--out", out) == 0
    rows = {(row["dataset"], row["method"]): row for row in table(out / "summary.csv")}
    assert len(rows) == 2 * 9 and is_png(out / "own.png") and is_png(out / "steep.png")
    assert rows["own", "adaspider"]["setting"] == "untuned"

    def norm(rate):
        protocol, keywords = logistic.Protocol(max_passes=9.0), {"learning_rate": rate}
        runs = [
            logistic.solve(Dataset("", X, Y), protocol, "svrg", keywords, s, out) for s in (0, 1)
        ]
        return math.prod(map(logistic.final_norm, runs)) ** 0.5

    best = min(RATES, key=norm)
    assert {rows[name, "svrg"]["setting"] for name in ("own", "steep")} == {
        f"learning_rate={best:g}"
    }
    assert float(rows["own", "svrg"]["final_gradient_norm"]) == pytest.approx(norm(best))


@pytest.mark.end_to_end
def test_a_killed_study_resumes_to_the_same_results(own_file, tmp_path):
    def arguments(name):
        methods = ("--methods", "adaspider", "svrg", "sgd")
        return (*COMMAND, "logistic", own_file, *methods, "--seeds", "2", "--out", tmp_path / name)

    def contents(name):
        files = (path for path in (tmp_path / name).rglob("[!.]*") if path.is_file())
        return {path.name: path.read_bytes() for path in files}

    with subprocess.Popen([sys.executable, *arguments("killed")], env=ENVIRONMENT) as process:
        while len(list((tmp_path / "killed").glob("runs/*.json"))) < 10:
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in (tmp_path / "killed").glob("runs/*.json")}
    assert 10 <= len(finished) < 30
    run_python(*arguments("killed"))
    run_python(*arguments("whole"))
    assert contents("killed") == contents("whole")
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())


@pytest.mark.heavy
def test_other_settings_or_contents_never_reuse_a_run(own_file, tmp_path):
    def norm(*options):
        common = ("--methods", "adaspider", "--seeds", 1, "--passes", 5, "--out", tmp_path)
        assert run("logistic", own_file, *common, *options) == 0
        return table(tmp_path / "summary.csv")[0]["final_gradient_norm"]

    changes = [(), ("--strength", 0.2), ("--penalty", "l2"), ("--batch-size", 2), ("--passes", 7)]
    norms = [norm(*change) for change in changes]
    assert norm() == norms[0]
    np.savetxt(own_file, np.column_stack([2 * X, Y]), delimiter=",")
    assert len({*norms, norm()}) == len(list(tmp_path.glob("runs/*.json"))) == len(changes) + 1


def test_an_interrupted_run_is_not_stored(tmp_path):
    def interrupt(result):
        raise KeyboardInterrupt

    def compute():
        return run_method("adaspider", {}, loss_fn, to_params(START), DATA, callback=interrupt)

    with pytest.raises(KeyboardInterrupt):
        store.stored_run(tmp_path, {"study": "s", "method": "m"}, compute)
    assert not list(tmp_path.glob("runs/*"))


def test_released_result_files_open_whole(tmp_path):
    paths = sorted((ROOT / "tests" / "released").glob("*/*.json"))
    assert paths
    for path in paths:
        assert store.read_run(path) == json.loads(path.read_text())
        assert logistic.final_norm(store.read_run(path)["result"]) > 0
    newer = shutil.copy(paths[0], tmp_path / "newer.json")
    newer.write_text(newer.read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(ValueError, match="format 99"):
        store.read_run(newer)


@pytest.mark.slow
def test_the_network_study(tmp_path):
    write_images(tmp_path / "rows")
    options = ("--epochs", 3, "--adaspider-epochs", 5, "--seeds", 1, "--hidden", 8, "--c-init", 0.1)
    assert run("network", tmp_path / "rows", *options, "--max-drift", 1e6, "--out", tmp_path) == 0
    rows = table(tmp_path / "rows.csv")
    assert [row["epochs"] for row in rows] == ["3"] * 7 + ["5"]
    assert min(float(row["test_accuracy"]) for row in rows[:2]) > 90
    assert is_png(tmp_path / "rows.png")
    stored = store.read_run(next(tmp_path.glob("runs/network-adaspider-*")))
    assert stored["result"]["steps"] == [0, 8, 16, 24, 32, 40]
    assert stored["settings"]["keywords"] == {"effective_samples": 256, "max_drift": 1e6}


def test_blow_ups_are_reported():
    record = {
        "epochs": [0, 1, 2, 3, 4],
        "test_accuracy": [10, 80, 85, 41, 60],
        "step_size": [1, 0.1, 0.08, 0.002, 0.002],
        "stop_reason": "non_finite",
    }
    assert find_events(record, "adaspider") == [
        "accuracy fell from 85.0 to 41.0 in epoch 3",
        "step fell 40-fold in epoch 3",
        "non-finite after epoch 4",
    ]


@pytest.mark.slow
def test_the_theorem_check(tmp_path):
    options = ("--sizes", 32, 64, "--epsilons", 0.1, 0.03, "--seeds", 1, "--max-calls", 3000)
    assert run("theorem", *options, "--out", tmp_path) == 0
    rows = [row for row in table(tmp_path / "theorem.csv") if row["method"] == "adaspider"]
    assert len(rows) == 3 and is_png(tmp_path / "theorem.png")
    assert all(int(row["n"]) < float(row["oracle_calls"]) < float(row["bound"]) for row in rows)
    history = {"passes": [1, 4, 7], "gradient_norm": [1.0, 0.05, 0.2]}
    assert [theorem.oracle_calls(history, 10, e) for e in (0.1, 0.01)] == [40, math.inf]


@pytest.mark.end_to_end
def test_the_demo(tmp_path, capsys):
    assert run("demo", "--out", tmp_path) == 0
    printed = capsys.readouterr().out
    assert min(map(float, re.findall(r"test accuracy: ([\d.]+)", printed))) > 93
    # By problem: SGD, Adam, AdaSpider and preconditioned_spider.
    norms = np.array(re.findall(r"gradient norm: (\S+)", printed), float).reshape(3, 4)
    assert norms[0, 2:].max() <= 1e-8 < 1e-3 < norms[0, :2].min()
    assert norms[1, 3] <= 1e-8 < 1e-3 < norms[1, :3].min()
    assert norms[2, 3] < norms[2, 2] < norms[2, :2].min()
    assert is_png(tmp_path / "demo.png")


@pytest.mark.parametrize("command", ["demo", "logistic", "network", "theorem"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(command, "--help")
    assert "--out" in capsys.readouterr().out


def test_data_sets_of_one_name_are_refused(own_file, tmp_path, capsys):
    write_images(tmp_path / "rows")
    for command, source in (("logistic", own_file), ("network", tmp_path / "rows")):
        assert run(command, source, source, "--out", tmp_path / "out") == 1
        assert "same name" in capsys.readouterr().err


def test_errors_are_one_line(tmp_path, capsys):
    assert run("logistic", tmp_path / "absent") == 1
    assert re.fullmatch(
        r"error: .*absent is neither a file nor one of a1a.*\n", capsys.readouterr().err
    )
    with pytest.raises(SystemExit, match="2"):
        run("logistic", "--seeds", 0)
    assert "must be positive" in capsys.readouterr().err


def test_lines_differ_by_more_than_colour_and_rivals_get_most_of_the_axis():
    _, (axes,) = plots.new_figure(1)
    for method in plots._STYLES:
        plots.draw(axes, plots.Curve(method, method, np.arange(21), np.ones((1, 21))))
    assert len({line.get_marker() for line in axes.lines}) == len(axes.lines)
    plots.squeeze_beyond(axes, 20, 100)
    to_axes = axes.transData + axes.transAxes.inverted()
    assert to_axes.transform([(20, 1), (100, 1)])[:, 0] == pytest.approx([0.7, 1])
