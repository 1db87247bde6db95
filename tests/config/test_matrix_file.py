"""A matrix, as people save one or hold one in Python, is that matrix or a clear error."""

import pickle
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import tweezer_hil as th
from tweezer_hil.config.matrix_file import read_matrix

W = np.array([[0, 0.5, -1], [0, 0, 0.25], [2, 0, 0]])
NAMES = ["left", "middle", "right"]


def coupling(value, n=3, key="network"):
    tables = {"ring": {"n": n, "f0_hz": 20}, "loop": {"rate_hz": 240, "duration_s": 1}}
    links = {"by": "host", "strength": 0.01, "network": np.ones((n, n)), key: value}
    return getattr(th.load_config(tables | {"coupling": links}).coupling, key)


def written(content):
    Path("links.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return "links.csv"


def workbook(file, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)


SAVERS = {
    "savetxt.txt": lambda file: np.savetxt(file, W, header="from 1, 2, 3"),
    "pandas.csv": pd.DataFrame(W).to_csv,
    "no-index.csv": lambda file: pd.DataFrame(W).to_csv(file, index=False),
    "no-header.csv": lambda file: pd.DataFrame(W).to_csv(file, header=False),
    "german.csv": lambda file: pd.DataFrame(W, NAMES, NAMES).to_csv(file, sep=";", decimal=","),
    "quoted-commas.csv": lambda file: pd.DataFrame(W).to_csv(file, decimal=","),
    "printed.txt": lambda file: Path(file).write_text(pd.DataFrame(W).to_string()),
    "repr.txt": lambda file: Path(file).write_text(repr(W)),
    "str.txt": lambda file: Path(file).write_text(str(W)),
    "pandas.xlsx": pd.DataFrame(W).to_excel,
    "blanks.xlsx": lambda file: workbook(file, [[value or None for value in row] for row in W.tolist()]),
    "array.npy": lambda file: np.save(file, np.asfortranarray(W)),
    "array.npz": lambda file: np.savez_compressed(file, W),
    "dense.mat": lambda file: scipy.io.savemat(file, {"W": W, "n": 3}, do_compression=True),
    "sparse.mat": lambda file: scipy.io.savemat(file, {"W": scipy.sparse.csc_array(W)}),
}


@pytest.mark.parametrize("file", SAVERS)
def test_what_a_library_saves_is_read(file):
    SAVERS[file](file)
    assert coupling(file) == W.tolist()


@pytest.mark.fast
@pytest.mark.parametrize(
    "content",
    [
        "\ufeffsep=;\r\n0;0,5;-1\r\n0;0;0,25\r\n2;0;0\r\n;;\r\n",
        "\t0,5\t\u22121\r\n\t\t0,25\r\n2\t\t\r\n".encode("utf-16"),
        "Kopplung für Ring 1;;;\n;;;\nnach/von;1;2;3\n1;;0,5;-1\n2;;;0,25\n3;2;;\n".encode("cp1252"),
        '"","V1","V2","V3"\n"1",0,0.5,-1\n"2",0,0,0.25\n"3",2,0,0\n',
        '"V1" "V2" "V3"\n"1" 0 0.5 -1\n"2" 0 0 0.25\n"3" 2 0 0\n',
        "V1\tV2\tV3\n1\t0\t0.5\t-1\n2\t0\t0\t0.25\n3\t2\t0\t0\n",
        "   0.0e+00   5.0e-01  -1.0e+00\n   0.0e+00   0.0e+00   2.5e-01\n   2.0e+00   0.0e+00   0.0e+00\n",
        "% links\nW = [0 .5 -1; % the first\n 0, 0, ...\n 0.25\n 2 0 0];\n",
        "W = np.array([\n\t[0, 0.5, -1],  # node 1\n\t[0, 0, 0.25],\n\t[2, 0, 0],\n], dtype=float)\n",
        "1,2,3,\n0,0.5,-1,\n\n0,0,0.25,\n2,0,0,\n",
        "0, 0.5, -1;\n0, 0, 0.25;\n2, 0, 0",
        "0 0,5 -1\r0 0 0,25\r2 0 0\r",
    ],
)
def test_what_people_save_and_type_is_read(content):
    assert coupling(written(content)) == W.tolist()


@pytest.mark.fast
@pytest.mark.parametrize(
    ("content", "n", "cause"),
    [
        ("source,target,weight\n1,2,1\n2,3,1\n3,1,1\n", 3, "list of links"),
        ("1,2,0.5\n2,3,0.5\n3,1,0.5\n", 3, "list of links"),
        ("0 1\n1 2\n2 3\n3 0\n0 2\n", 4, "list of links"),
        ("a,b\nb,c\nc,d\nd,a\n", 4, "list of links"),
        ("1,2\n2,1\n", 2, "list of links"),
        ("0,0,5\n1,5,0\n", 2, "decimal commas"),
        ("0,0,0,5\n0,5,0,0\n", 2, "decimal commas"),
        ("0,1,2\n1,0,5,1\n2,-1,2,1\n3,0,0,5\n", 3, "decimal commas"),
        ("2,1;\n1,5;\n", 2, "decimal commas"),
        ("0;1.000\n0,5;0\n", 2, "one decimal mark"),
        ("0,1,1\n1,0\n1,1,0\n", 3, "row 2 has 2 entries"),
        (",0,1\n0,0,1\n1,1,0\n", 3, "is for 2 nodes, but ring.n is 3"),
        (",a,b\nb,0,1\na,2,0\n", 2, "out of order"),
        (",0,2,1\n0,0,1,0\n2,0,0,1\n1,1,0,0\n", 3, "out of order"),
        ("0,1,2,3,4\n1,0,1,0,0\n2,0,0,1,0\n3,0,0,0,1\n4,1,0,0,0\n", 5, "empty the first cell"),
        ("0,NaN\n1,0\n", 2, "row 1, column 2 should be a weight"),
        ("0\t#N/A\n1\t0\n", 2, "'#N/A' in row 1, column 2"),
        ("0;50 %\n1;0\n", 2, "'50 %' in row 1, column 2"),
        ("[0 1; 2 0]'", 2, "holds no matrix"),
        ("1.0e-03 *\n0 1\n2 0\n", 2, "plain number|n by n"),
        ("", 2, "holds no matrix"),
        (pickle.dumps(W), 3, "is a pickle"),
        (b"\x93NUMPY\x01", 3, "cannot be read"),
        (b"MATLAB 7.3 MAT-file", 3, "-v7"),
        pytest.param("0,1\n" * 100_000, 2, "far too large", id="long"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_cause(content, n, cause):
    with pytest.raises(th.ConfigError, match=f"^coupling.network: .*({cause})"):
        coupling(written(content), n)


@pytest.mark.parametrize(
    ("file", "save", "cause"),
    [
        ("missing.csv", str, "does not exist"),
        ("folder", lambda file: Path(file).mkdir(), "is no file"),
        ("huge.csv", lambda file: Path(file).write_bytes(bytes(17 << 20)), "far too large"),
        ("objects.npy", lambda file: np.save(file, W.astype(object)), "pickled objects"),
        ("complex.npy", lambda file: np.save(file, W * 1j), "real numbers"),
        ("two.mat", lambda file: scipy.io.savemat(file, {"W": W, "delays": W}), "holds 2 matrices"),
        ("two.xlsx", lambda file: workbook(file, W.tolist(), W.T.tolist()), "has 2 sheets"),
        ("formula.xlsx", lambda file: workbook(file, [[0, "=1/2"], [1, 0]]), "formulas without a value"),
    ],
)
def test_a_file_that_holds_no_single_matrix_is_refused(file, save, cause):
    save(file)
    with pytest.raises(th.ConfigError, match=f"{file} .*{cause}"):
        coupling(file)


def test_python_gives_a_matrix_in_any_of_its_forms():
    np.savetxt("links.txt", W)
    for value in (Path("links.txt"), pd.DataFrame(W, NAMES, NAMES), scipy.sparse.csr_matrix(W), list(W)):
        assert coupling(value) == W.tolist()
    assert coupling(W > 0) == coupling((W > 0).astype(np.uint8)) == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    with pytest.raises(th.ConfigError, match="different orders"):
        coupling(pd.DataFrame(W, NAMES, NAMES[::-1]))
    with pytest.raises(th.ConfigError, match="too large"):
        coupling(scipy.sparse.eye(100_000))


def test_delays_come_from_a_file_beside_the_config():
    Path("rig").mkdir()
    np.savetxt("rig/delays.txt", np.full((12, 12), 0.01))
    config = th.init("host12", "rig/rig.toml")
    config.write_text(config.read_text("utf-8").replace("[coupling]", '[coupling]\ndelay_s = "delays.txt"'), "utf-8")
    assert th.load_config(config).coupling.delay_s == [[0.01] * 12] * 12


@st.composite
def matrices(draw):
    """Small whole numbers are common, since those can be taken for labels."""
    n, entries = draw(st.integers(2, 6)), st.sampled_from([0, 0, 1, 2, 3, 0.5, -1.25]) | st.floats(-9, 9)
    return [[float(draw(entries)) for _ in range(n)] for _ in range(n)]


@settings(max_examples=400)
@example([[0.0, 1.0], [1.0, 0.0]], ",", ".", "0", 0, None, "", "utf-8")
@example([[0.0, 0.0], [0.0, 0.0]], " ", ".", "0", 0, 0, "", "utf-8")
@given(
    matrices(),
    st.sampled_from(",;\t "),
    st.sampled_from(".,"),
    st.sampled_from(["0", ""]),
    st.sampled_from([None, 0, 1, "node"]),
    st.sampled_from([None, 0, 1, "node"]),
    st.sampled_from(["", "separator"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_no_way_of_writing_gives_another_matrix_of_that_size(matrix, separator, mark, zero, above, beside, end, code):
    assume(zero or separator not in (mark, " "))  # Otherwise the file no longer says where a blank is.
    # With commas for both, rows that begin with 1, 2, 3 can be, letter for letter, a file with labels and no header.
    assume(separator != mark or above is not None or set(np.diff([int(row[0]) for row in matrix])) != {1})

    def labels(first):
        return [f"node{k}" if first == "node" else str(first + k) for k in range(len(matrix))]

    rows = [[repr(value).removesuffix(".0").replace(".", mark) if value else zero for value in row] for row in matrix]
    if beside is not None:
        rows = [[label, *row] for label, row in zip(labels(beside), rows, strict=True)]
    if above is not None:
        rows.insert(0, labels(above) if beside is None else ["", *labels(above)])
    text = "".join(separator.join(row) + (separator if end else "") + "\r\n" for row in rows)
    try:
        read = read_matrix(Path(written(text.encode(code))))
    except ValueError as error:
        read = str(error)
    is_plain = mark != separator and zero and above is not None and beside is not None
    if is_plain or (isinstance(read, list) and len(read) == len(matrix)):  # ring.n refuses any other size.
        assert read == matrix, text
