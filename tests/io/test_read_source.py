import gzip
import pickle
import tracemalloc

import numpy as np
import pytest
from problem_samples import CBF, LCP, W, assert_refused, hdf5, matfile, parsed

from jaxsoc._io import source
from jaxsoc._io.errors import ReadError
from jaxsoc._io.formats import parse

SPELLINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t").replace("\n", "\t\n\t"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no last line end": str.rstrip,
    "other case": str.swapcase,
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def plain(record):
    return [part.toarray() if hasattr(part, "toarray") else part for part in record]


@pytest.mark.parametrize("text", [CBF, LCP], ids=["cbf", "siconos"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_a_text_file_changes_nothing(tmp_path, text, spelling):
    expected = plain(parsed(tmp_path, text))
    np.testing.assert_equal(plain(parsed(tmp_path, SPELLINGS[spelling](text))), expected)


@pytest.mark.parametrize("spelling", ["utf-16-le", "crlf", "cr", "gzip"])
def test_the_spelling_does_not_move_an_error(tmp_path, spelling):
    assert_refused(tmp_path, SPELLINGS[spelling](CBF.replace("Q 3", "EXP 3")), "EXP", 12)


def test_binary_formats_may_be_gzipped(tmp_path):
    contact = hdf5("fclib_local", {"W": W}, {"q": [1, 2, 3], "mu": [0.5]})
    program = matfile({"A": W, "b": [1, 1, 1], "c": [1, 2, 3], "K": {"l": 3}})
    for content in (contact, program):
        assert parsed(tmp_path, gzip.compress(content)).q.tolist() == [1, 2, 3]


def test_a_damaged_gzip_stream_is_refused(tmp_path):
    packed = gzip.compress(CBF.encode())
    for content in (packed[:2], packed[:-20], packed[:-8] + bytes(8), packed[:10] + b"\xff" * 50):
        assert_refused(tmp_path, content, "gzip stream is truncated or corrupt")


def test_an_oversized_gzip_stream_is_refused_in_little_memory(tmp_path):
    content = gzip.compress(bytes(2**20)) * (source.MAX_BYTES // 2**20 + 1)
    tracemalloc.start()
    try:
        before, _ = tracemalloc.get_traced_memory()
        assert_refused(tmp_path, content, "unpacks beyond the limit")
        assert tracemalloc.get_traced_memory()[1] - before < 2**24
    finally:
        tracemalloc.stop()


def test_an_oversized_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 100)
    assert_refused(tmp_path, CBF, "beyond the limit of 100")


def test_other_files_are_refused(tmp_path):
    assert_refused(tmp_path, "", "empty")
    assert_refused(tmp_path, "\nNAME afiro\nROWS\n", "unknown format.*'NAME'", 2)
    assert_refused(tmp_path, b"PK\x03\x04\xff\xfe\x00", "unknown format", 1)
    with pytest.raises(FileNotFoundError):
        parse(str(tmp_path / "absent.cbf"))


def test_the_error_survives_pickling():
    error = pickle.loads(pickle.dumps(ReadError("too short", 3, "a.cbf")))
    assert isinstance(error, ValueError)
    assert str(error) == "a.cbf, line 3: too short"
