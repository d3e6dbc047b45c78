"""Files as pandas, NumPy and R write them, and what the command says of a user's file."""

import csv
import gzip
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from support import run_python

from optax_adaspider.experiments.cli import main
from optax_adaspider.experiments.datasets import load_binary
from optax_adaspider.experiments.readers import files
from optax_adaspider.experiments.readers.files import DataError, DataWarning

FEATURES = np.array([[0.7, -1.25], [3.5, 2.0], [0.125, 4.0], [-6.0, 0.5], [1.0, 9.0]])
CLASSES = np.array([0, 1, 1, 0, 1])
FRAME = pd.DataFrame({"a": FEATURES[:, 0], "b": FEATURES[:, 1], "sick": CLASSES})
NUMBERED = pd.DataFrame(FEATURES)
QUICK = ("--methods", "adaspider", "--seeds", "1", "--passes", "4")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def load(path, **options):
    with warnings.catch_warnings(action="error", category=DataWarning):
        return load_binary(path, **options)


def assert_clean(dataset):
    assert dataset.features.tolist() == FEATURES.tolist()
    assert dataset.labels.tolist() == (2 * CLASSES - 1).tolist()


def saved_twice(path):
    FRAME.to_csv(path)
    pd.read_csv(path).to_csv(path)


def as_r_does(path, names, delimiter):
    rows = zip(names, FEATURES.tolist(), CLASSES, strict=True)
    lines = ['"a" "b" "sick"', *(f'"{n}" {a} {b} "{["no", "yes"][c]}"' for n, (a, b), c in rows)]
    path.write_text("\n".join(lines).replace(" ", delimiter))


WRITERS = {
    "pandas": FRAME.to_csv,
    "pandas, twice": saved_twice,
    "row names": lambda path: FRAME.to_csv(path, index_label="rownames"),
    "numbered": pd.DataFrame(FRAME.to_numpy()).to_csv,
    "numbered, no index": lambda path: pd.DataFrame(FRAME.to_numpy()).to_csv(path, index=False),
    "numbered and y": lambda path: NUMBERED.assign(y=CLASSES).to_csv(path, index=False),
    "numbered and a name": lambda path: NUMBERED.assign(sick=CLASSES).to_csv(path, index=False),
    "y and numbered": lambda path: NUMBERED.assign(y=CLASSES)[["y", 0, 1]].to_csv(
        path, index=False
    ),
    "all quoted": lambda path: FRAME.assign(**{"": ""}).to_csv(path, quoting=csv.QUOTE_ALL),
    "boolean label": FRAME.astype({"sick": bool}).to_csv,
    "signs": FRAME.assign(sick=np.array(["-", "+"])[CLASSES]).to_csv,
    "none": FRAME.assign(sick=np.array(["none", "severe"])[CLASSES]).to_csv,
    "numpy": lambda path: np.savetxt(path, np.c_[CLASSES, FEATURES], header="label a b"),
    "numpy, commas": lambda path: np.savetxt(
        path, np.c_[CLASSES, FEATURES], header="Trial 3\nlabel,a,b", delimiter=","
    ),
    "numpy, prose": lambda path: np.savetxt(path, FRAME, header="class notes today"),
    "R": lambda path: as_r_does(path, "31524", " "),
    "R, named rows": lambda path: as_r_does(path, "vwxyz", "\t"),
    "libsvm": lambda path: path.write_text(
        "".join(f"{c} 1:{a} 2:{b}\n" for (a, b), c in zip(FEATURES, CLASSES, strict=True))
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_exports_are_read_without_a_warning(path, writer):
    WRITERS[writer](path)
    assert_clean(load(path))


def test_booleans_are_one_and_zero(path):
    pd.DataFrame({"flag": [True, False, False], "label": [1, 0, 1]}).to_csv(path)
    assert load(path).features.tolist() == [[1], [0], [0]]
    path.write_text("True,false,1\nFALSE,3,0\n")
    assert load(path, label_column="3").features.tolist() == [[1, 0], [0, 3]]


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), (";", "."), ("\t", ",")])
@pytest.mark.parametrize("whole_rows", [0, 300])
def test_every_float_is_the_nearest_one(path, sep, decimal, whole_rows):
    values = np.random.default_rng(0).normal(size=(400, 3))
    frame = pd.DataFrame(values).astype(object).add_prefix("x").assign(label=np.arange(400) % 2)
    frame.iloc[:whole_rows, :3] = values[:whole_rows] = 7
    path.write_text(frame.to_csv(sep=sep, index=False).replace(".", decimal))
    assert load(path).features.tolist() == values.tolist()


@pytest.mark.parametrize(
    ("text", "message", "shape"),
    [
        ("0,1,0\n0.5,1.5,1\n2.5,3.5,0\n", "line 1: .*may be a header", (3, 2)),
        ("PatientID,a,label\n71,0.5,1\n9,2,0\n30,3,1\n", "--drop-columns PatientID", (3, 2)),
        ("".join(f"{i},{i % 3},{i % 2}\n" for i in range(12)), "--drop-columns 1", (12, 2)),
        ("1,5,0\n0,6,0\n1,7,1\n", "column 3 is taken .* column 1 .*--label-column", (3, 2)),
        ("x,y,z\n3,0,1\n4,1,1\n5,1,0\n", r"\('y'\) is taken .*\('z'\).*--label-column", (3, 2)),
    ],
)
def test_a_doubt_is_a_warning(path, text, message, shape):
    path.write_text(text)
    with pytest.warns(DataWarning, match=message):
        assert load_binary(path).features.shape == shape


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('town,a,label\n"Ely, UK",1,0\nRye,2,1\n', "line 2, column 1: .*--drop-columns 'town'"),
        ("1,4 1:2\n3 2:1\n", "line 1: .*multilabel"),
        ("1,4 1:2\n2,3 2:1\n", "line 1: .*multilabel"),
        ("% notes\n@RELATION r\n@attribute a numeric\n@data\n1,p\n", "ARFF"),
        ("a,label\n1,none\n2,1\n", "line 2: the label is missing"),
        ("a,label\n1,-\n2,yes\n", "line 2: the label is missing"),
        ("a,b\n17,0.5,1\n4,1.5,0\n80,2.5,1\n", "line 1: 2 values"),
        (",label\n0,1\n1,0\n", "no feature is left"),
        ("a,label\n" + "0.5,1\n\n" * 300 + "x,0\n", "line 602, column 1: 'x'"),
        ("a,label\n" + "0.5,1\n" * 300 + "1,2,0\n", "line 302: 3 values"),
        ("a,b,label\n" + "0.5,1,1\n" * 300 + "1,0\n", "line 302: 2 values"),
        ("a;label\n" + "0,5;1\n" * 300 + "1.500;0\n", "line 302, column 1: the point"),
    ],
)
def test_a_refusal_names_its_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(DataError, match=message):
        load_binary(path)


def test_dropping_columns(path):
    FRAME.assign(town="Ely,\nUK", id=range(5)).to_csv(path, index=False)
    assert_clean(load(path, drop_columns=["town", "5"]))
    with pytest.raises(DataError, match="both the label and dropped"):
        load(path, drop_columns=["sick"], label_column="sick")


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["=1+1", "cost_$5_to_$9"])
def test_the_command_says_how_it_read_and_keeps_a_name_text(tmp_path, capsys, name):
    FRAME.assign(town="Ely").to_csv(path := tmp_path / f"{name}.csv")
    options = ("--drop-columns", "town", "--out", str(tmp_path), *QUICK)
    assert main(["logistic", str(path), *options]) == 0
    assert "the label is column 4 ('sick'), and '1' is +1; dropped" in capsys.readouterr().out
    for table in ("summary.csv", "curves.csv"):
        assert set(pd.read_csv(tmp_path / table).dataset) == {name.replace("=", "'=")}
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.heavy
def test_the_command_warns_of_a_run_that_ends_worse_even_if_it_is_stored(path, capsys):
    generator = np.random.default_rng(0)
    np.savetxt(path, np.c_[generator.normal(5e4, 1e4, (64, 2)), np.arange(64) % 2], delimiter=",")
    for _ in range(2):
        assert main(["logistic", str(path), "--out", str(path.parent), *QUICK]) == 0
        assert "warning: adaspider on table ended worse than it began" in capsys.readouterr().err


def test_a_compressed_file_is_expanded_only_up_to_the_limit(path, monkeypatch):
    path.write_bytes(gzip.compress(FRAME.to_csv().encode()))
    monkeypatch.setattr(files, "_MAX_EXPANDED_BYTES", 50)
    with pytest.raises(DataError, match="the limit for compressed files"):
        load_binary(path)


@pytest.mark.end_to_end
@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_limit_on_memory_gives_refusals_and_no_crash(tmp_path):
    (tmp_path / "rows.gz").write_bytes(gzip.compress(b"1,0\n" * 2**22, 1) * 180)
    (tmp_path / "lines.gz").write_bytes(gzip.compress(b"1,0\n" * 2**23, 1))
    (tmp_path / "wide").write_text("1 20000000:1\n0 1:1\n")
    script = """
import resource, sys, psutil
from optax_adaspider.experiments import commands
from optax_adaspider.experiments.cli import main
resource.setrlimit(resource.RLIMIT_AS, 2 * (psutil.Process().memory_info().vms + 10**9,))
sys.stderr = sys.stdout
assert [main(["logistic", name]) for name in ("rows.gz", "lines.gz", "wide")] == [1, 1, 1]
"""
    rows, lines, wide = run_python("-c", script, cwd=tmp_path).splitlines()
    assert "GB, too much" in rows and "lines, too much" in lines and "dense form" in wide
