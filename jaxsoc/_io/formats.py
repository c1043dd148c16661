"""Recognise a file's format from its content, and parse it."""

from jaxsoc._io import maros, sedumi
from jaxsoc._io.cbf import KEYWORDS, parse_cbf
from jaxsoc._io.errors import ReadError
from jaxsoc._io.fclib import parse_fclib
from jaxsoc._io.matfile import parse_matfile
from jaxsoc._io.records import Program, Record
from jaxsoc._io.siconos import parse_siconos
from jaxsoc._io.source import lines, unpack
from jaxsoc._io.values import leading_numbers, quoted


def parse(path: str) -> Record:
    """Return the problem in a file as plain data."""
    try:
        return _parse(unpack(path))
    except ReadError as error:
        error.path = path
        raise


def _parse(content: bytes) -> Record:
    if content.startswith(b"\x89HDF"):
        return parse_fclib(content)
    if content.startswith(b"MATLAB"):
        return _parse_matlab(content)
    if (first := next(lines(content), None)) is None:
        raise ReadError("the file is empty, or holds only comments")
    line, (word, *_) = first
    if word.upper() in KEYWORDS:
        return parse_cbf(content)
    if leading_numbers([word]).size:
        return parse_siconos(content)
    raise ReadError(
        "unknown format: expected CBF, a MAT-file, Siconos text or FCLIB HDF5, "
        f"but the file starts with {quoted(word)}",
        line,
    )


def _parse_matlab(content: bytes) -> Program:
    variables = parse_matfile(content, sedumi.ARRAYS, sedumi.STRUCTS)
    if variables.keys() & {"K", "At", "c"}:
        return sedumi.parse_sedumi(variables)
    variables = parse_matfile(content, maros.ARRAYS, ())
    if variables.keys() & {"P", "l", "u"}:
        return maros.parse_maros(variables)
    raise ReadError(
        "the MAT-file holds neither a SeDuMi problem (A or At, b, c, K) "
        "nor a Maros-Meszaros one (P, q, r, A, l, u)"
    )
