"""Ordinary files give the clean file's arrays; broken ones name the place."""

import bz2
import gzip
import lzma
import struct

import numpy as np
import pytest
from support.images import idx_bytes, write_images

from optax_adaspider.experiments.datasets import load_binary, load_images
from optax_adaspider.experiments.readers.files import DataError
from optax_adaspider.experiments.readers.idx import read_idx

FEATURES = [[0.5, 0, -2], [0, 0, 0], [0, 1.25, 3], [1000, 0, 0]]
LABELS = [1, -1, -1, 1]
LIBSVM = "{1} 1:0.5 3:-2\n{0}\n{0} 2:1.25 3:3\n{1} 1:1e3\n"
CSV = "a,b,c,label\n0.5,0,-2,{1}\n0,0,0,{0}\n0,1.25,3,{0}\n1e3,0,0,{1}\n"
CLEAN_LIBSVM, CLEAN_CSV = LIBSVM.format(-1, 1), CSV.format(-1, 1)
BODY = CLEAN_CSV.partition("\n")[2]


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_binary(path, **options)

    return load


def assert_clean(dataset):
    assert dataset.features.tolist() == FEATURES
    assert dataset.labels.tolist() == LABELS


@pytest.mark.parametrize("template", [LIBSVM, CSV], ids=["libsvm", "csv"])
@pytest.mark.parametrize(
    "classes",
    [
        ("-1", "+1"),
        (0, 1),
        (1, 2),
        (2, 4),
        (9, 10),
        ("0.0", "1.0"),
        ("no", "Yes"),
        ("bénin", "malin"),
    ],
)
def test_labels(load, template, classes):
    assert_clean(load(template.format(*classes)))


@pytest.mark.parametrize(
    "cells",
    [
        ("68,457.94", "1,500", "(0.68)", "(1,234,567)"),
        ("68.457,94", "1.500", "(0,68)", "-1.234.567"),
        ("68 457,94", "1 500", "-0,68", "(1 234 567)"),
        ("68\u202f457.94", "1\u202f500", "(.68)", "-1234567"),
        ("68'457.94", "1'500", "-0.68", "-1'234'567"),
    ],
)
@pytest.mark.parametrize("header", ["", "amount;label\n"])
def test_separators_of_thousands_and_negatives_in_brackets(load, cells, header):
    found = load(header + "".join(f"{cell};{row % 2}\n" for row, cell in enumerate(cells)))
    assert found.features.ravel().tolist() == [68457.94, 1500, -0.68, -1234567]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("plain_rows", [0, 60_000])
def test_a_few_accents_keep_their_meaning_however_late_they_come(load, encoding, plain_rows):
    text = "a;label\n" + "1;non\n" * plain_rows + "1;non\n68\xa0457,94;été\n"
    found = load(text.encode(encoding))
    assert found.features[-1] == 68457.94 and "'été' is +1" in found.choices


SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("# café\n" + text).encode("cp1252"),
    "Japanese code page": lambda text: ("# 価格、十\n" + text).encode("cp932"),
    "utf-16 unmarked, big-endian": lambda text: text.encode("utf-16-be"),
    "comments": lambda text: "# 1:2, and; so on\n" + text.replace("\n", "\n  # note\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no final newline": lambda text: text.rstrip(),
    "typeset minus": lambda text: text.replace("-", "\u2212"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("text", [CLEAN_LIBSVM, CLEAN_CSV], ids=["libsvm", "csv"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(load, text, spelling):
    assert_clean(load(SPELLINGS[spelling](text)))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN_LIBSVM.replace(" ", "\t").replace("\n", " # note\n"),
        CLEAN_LIBSVM.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
        BODY,
        CLEAN_CSV.replace(",", ";").replace(".", ","),
        BODY.replace(",", ";").replace(".", ","),
        CLEAN_CSV.replace(",", "\t"),
        CLEAN_CSV.replace(",", "  "),
        CLEAN_CSV.replace(",", " , "),
        CLEAN_CSV.replace("\n", ",,\n") + ",,,,,\n",
        "Results, spring 2024\n\n" + CLEAN_CSV,
        "Results,,,\nExported,2024,,\n" + CLEAN_CSV,
        "Results\n" + BODY,
        "sep=;\n" + CLEAN_CSV.replace(",", ";"),
        '"a, in mm","b\nc",c,label\n' + BODY.replace("0.5", '"0.5"'),
        "0,1,2,label\n" + BODY,
        "Class,a,b,c\n1,0.5,0,-2\n-1,0,0,0\n-1,0,1.25,3\n1,1e3,0,0\n",
        "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN_CSV.split())),
    ],
)
def test_layouts(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize("column", ["sick", "2"])
def test_a_named_label_column(load, column):
    text = "a,sick,b,c\n0.5,y,0,-2\n0,n,0,0\n0,n,1.25,3\n1e3,y,0,0\n"
    assert_clean(load(text, label_column=column))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# x\n\n" + CLEAN_LIBSVM + "7 1:1\n", "line 7: the label '7' is a third class"),
        (CLEAN_CSV + "1,1,1,maybe\n", "line 6: the label 'maybe' is a third class"),
        (LIBSVM.format(1, 1), "two classes are needed"),
        (CLEAN_LIBSVM + "1:4 2:5\n", "line 5: the label is missing"),
        (CLEAN_LIBSVM.replace("1.25", "nan"), "line 3: a value is missing"),
        (CLEAN_LIBSVM.replace("1.25", ""), "line 3: a value is missing"),
        (CLEAN_LIBSVM + "1 1:2 3", "line 5: .*truncated"),
        (CLEAN_LIBSVM + "1 3:1 2:1\n", "line 5: .*rising indices"),
        (CLEAN_LIBSVM + "1 1000000000:1\n", "line 5: 5 rows of 1000000000 features.*GB"),
        (CLEAN_LIBSVM + "1 99999999999999999999:1\n", "line 5: .*too large"),
        (CLEAN_CSV.replace("1.25", ""), "line 4, column 2: the value is missing"),
        (CLEAN_CSV.replace("1.25", "NA"), "line 4, column 2: the value is missing"),
        (BODY.replace("0.5", "?"), "line 1, column 1: the value is missing"),
        (BODY.replace("0.5", "oops"), "line 1, column 1: 'oops' is not a finite number"),
        ("0.5,0,-2,\n" + BODY, "line 1: the label is missing"),
        (CLEAN_CSV.replace("1.25", "1e999"), "line 4, column 2: '1e999' is not a finite"),
        (CLEAN_CSV.replace("1e3", '"1,000"'), "line 5, column 1: the comma in '1,000' is ambig"),
        ("1.5;2;yes\n" * 300 + "1.500,25;4;no\n", "line 301, column 1: .* another decimal mark"),
        (CLEAN_CSV.replace("1e3", '"12,34.5"'), "line 5, column 1: '12,34.5' is not a finite"),
        (CLEAN_CSV.replace("1e3", "(-1)"), r"line 5, column 1: '\(-1\)' is not a finite"),
        (CLEAN_CSV.replace("0.5", "#DIV/0!"), "line 2, column 1: '#DIV/0!' is not a finite"),
        (CLEAN_CSV.replace("0.5", "####"), "line 2, column 1: '####' is not a finite"),
        (BODY.replace("0.5", "#N/A"), "line 1, column 1: the value is missing"),
        ("1.500;2;yes\n3;4;no\n", "line 1, column 1: the point in '1.500' is ambiguous"),
        (CLEAN_CSV + "1,2", "line 6: 2 values, where most rows have 4.*truncated"),
        (CLEAN_CSV + "1,2,3,4,1\n", "line 6: 5 values"),
        (CLEAN_CSV.replace("a,", "y,"), "could each be the label"),
        (gzip.compress(CLEAN_LIBSVM.encode(), mtime=0)[:-9], "truncated or damaged"),
        (bz2.compress(CLEAN_LIBSVM.encode())[:-9], "truncated or damaged"),
        (CLEAN_CSV.encode("utf-16")[:-1], "truncated or damaged at byte"),
        (idx_bytes(np.zeros((2, 2), np.uint8)), "binary content"),
        ("", "no rows"),
        ("a,b,label\n", "no rows"),
    ],
)
def test_faults_name_their_place(load, content, message):
    with pytest.raises(DataError, match=message):
        load(content)


def test_idx_files(tmp_path):
    train, test = write_images(tmp_path / "images")
    for dataset, (images, labels) in zip(
        load_images(tmp_path / "images"), (train, test), strict=True
    ):
        assert dataset.features.tolist() == images.reshape(len(images), -1).tolist()
        assert dataset.labels.tolist() == labels.tolist()
    (tmp_path / "wide").write_bytes(b"\0\0\x0b\x01" + struct.pack(">Ihh", 2, 300, -2))
    assert read_idx(tmp_path / "wide").tolist() == [300, -2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (idx_bytes(np.zeros((3, 4), np.uint8))[:-1], r"truncated; it ends at byte 23.*\(3, 4\)"),
        (idx_bytes(np.zeros((3, 4), np.uint8))[:9], "truncated in its header"),
        (b"<html>", "not an IDX file"),
        (idx_bytes(np.zeros((3, 4, 4), np.uint8)), "has 3 images"),
    ],
)
def test_broken_idx_files(tmp_path, content, message):
    write_images(tmp_path)
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(content)
    with pytest.raises(DataError, match=message):
        load_images(tmp_path)


@pytest.mark.parametrize(
    ("name", "rows", "columns", "empty_rows"),
    [("mushrooms", 8124, 112, 0), ("w1a", 2477, 300, 207)],
)
def test_public_files(public_data, name, rows, columns, empty_rows):
    dataset = load_binary(name, data_dir=public_data)
    assert dataset.features.shape == (rows, columns)
    assert set(dataset.labels) == {-1, 1}
    assert np.sum(~dataset.features.any(axis=1)) == empty_rows
