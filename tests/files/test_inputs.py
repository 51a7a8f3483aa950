import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from paulitrain.io.inputs import read_function, read_matrix

MATRIX = [[1.5, -0.001], [1 + 2j, 4000]]
CLEAN = "1.5,-0.001\n1+2j,4000\n"


def written(tmp_path, content):
    (tmp_path / "m").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "m"


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
        ),
        ("Température,b\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "1,5;-0,001\n1+2i;4000",
        "1.5,-0.001 # a; b\n1+2i,4000 # c; d",
        "[[1.5, -0.001], [1+2j, 4000]]",
        "sep=;\n1,5;-0,001;\n;;\n1+2i;4000;\n",
        "1,5\t-0,001\n1+2i\t4000",
        '"1,5","-0,001"\n"1+2i","4000"',
        "Run 3; saved on 12 May, 2026\n\na,b\n" + CLEAN + "\n,\n",
        "Hamiltonian 2\n1.5 -0.001\n1+2j 4000",
        "# made by a script\n  1.5D0   -1D-3\n 1 + 2i   4d3 # last\n",
        ",0,1\n0,1.5,-0.001\n1,(1+2j),4000\n",
        ",a,b\nr1,1.5,-0.001\nr2,1+2j,4000\n",
        "[[1.5, \u22120.001],\n [1+2j,\u00a04000]]\n",
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    assert np.array_equal(read_matrix(written(tmp_path, content)), MATRIX)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3\n", "line 2: 1 cells"),
        ("1,2\n3,4,5\n", "line 2: 3 cells"),
        ("1,2\n\n3,x\n", "line 3, column 2: 'x'"),
        ("1,oops\n3,4\n", "line 1, column 2: 'oops'"),
        ("nan,nan\n3,4\n", "line 1, column 1: 'nan'"),
        ("x,V\nO,5\n0,2\n1,3\n", "line 2, column 1: 'O'"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "2 values"),
        ("%%MatrixMarket matrix array real general\n1 1\n1,234\n", "line 3"),
        ("1,2\n(3),4\n", "line 2, column 1"),
        ("1,2\n,4\n", "line 2, column 1: the cell is empty"),
        ("1,2\n3,1e999\n", "line 2, column 2"),
        ("1,5;2.5\n3;4\n", "mixes decimal marks"),
        ('"1,234",2\n3,4\n', "line 1.*thousands"),
        ("1,2\n3,4\n5,6\n", "lines 1 to 3: 3 rows of 2"),
        ("a,b\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"\x01\x02\x03\x04\x05\x06\x00\xff", "not a text file"),
        (b"\x93NUMPY\x01", "cannot be read"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 2x\n", "line 3: '2x'"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 2\n", "cannot be read"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(written(tmp_path, content))


def test_a_bare_i(tmp_path):
    assert np.array_equal(read_matrix(written(tmp_path, "0,-i\ni,0")), [[0, -1j], [1j, 0]])


def test_binary_and_matrix_market(tmp_path):
    matrix = np.array(MATRIX)
    np.save(tmp_path / "a.npy", matrix)
    np.savez(tmp_path / "b.npz", matrix)
    sp.save_npz(tmp_path / "c.npz", sp.csr_matrix(matrix))
    scipy.io.mmwrite(tmp_path / "d.mtx", sp.coo_matrix(matrix))
    scipy.io.mmwrite(tmp_path / "e.mtx", matrix)
    for path in tmp_path.iterdir():
        assert np.array_equal(sp.csr_matrix(read_matrix(path)).toarray(), matrix)
    text = "%%MatrixMarket matrix coordinate real symmetric\r\n2 2 2\r\n\r\n1 1 1,5\r\n2 1 1D-3\r\n"
    loaded = read_matrix(written(tmp_path, text.encode("utf-16")))
    assert np.array_equal(loaded.toarray(), [[1.5, 1e-3], [1e-3, 0]])


@pytest.mark.parametrize(
    "content",
    [
        "V,x,note\n1,0,left\n2,0.5,\n0,1,right\n",
        "x;V\n0;1\n0,5;2\n1;0\n",
        "1 0\n0.5 2\n0 1\n",
        ",x,V\n0,0,1\n1,0.5,2\n2,1,0\n",
    ],
)
def test_a_tabulated_function(tmp_path, content):
    function = read_function(written(tmp_path, content), (0, 1))
    assert list(function([0.25, 0.75])) == [1.5, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n0.5,1\n", "covers x from 0 to 0.5"),
        ("0,1\n0.6,1\n0.5,1\n1,1\n", "line 3: x = 0.5 is out of order"),
        ("0,1,2\n1,1,2\n", "two columns"),
        ("0,1\n1,2i\n", "line 2.*real"),
    ],
)
def test_bad_tabulated_functions(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_function(written(tmp_path, content), (0, 1))
