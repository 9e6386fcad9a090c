"""Model files as editors save them."""

import codecs
from pathlib import Path

import pytest
import sympy as sp

import dualcomb as dc

MODELS = Path(__file__).parent / "models"
x, mu, sigma = sp.symbols("x mu sigma")
EXPECTED = dc.SDE(x, -mu * x**3 / 2, sigma)
TEXT = "dx = –µ·x³/k dt\u00a0+\tsigma dW\n\nk = 2\n"  # every character is in Windows-1252


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(tmp_path, mark, encoding, ending):
    path = tmp_path / "model.txt"
    path.write_bytes(mark + TEXT.replace("\n", ending).encode(encoding))
    assert dc.SDE.read(path) == EXPECTED


@pytest.mark.parametrize(
    "title",
    ["Cubic model", "Model 1", "Ornstein–Uhlenbeck's cousin, 2nd try!", "Double well (a = 1)"],
)
def test_a_title_is_skipped_and_reported(title):
    with pytest.warns(dc.ModelWarning, match="skipped as a title"):
        assert dc.SDE.parse(f"\n{title}\n\n{TEXT}") == EXPECTED


@pytest.mark.parametrize(
    "line", ["dy -y dt", "dy: -y", "dy/dt + y", "y' + y", "-gamma y dt + dW", "gamma sigma = 2"]
)
def test_a_broken_equation_is_no_title(line):
    with pytest.raises(dc.ModelError, match="Line 1"):
        dc.SDE.parse(f"{line}\n{TEXT}")


def test_the_sample_files():
    assert dc.SDE.read(MODELS / "cubic.sde") == dc.SDE(x, -2 * x**3, sp.Rational(1, 2))
    assert dc.SDE.read(MODELS / "heston.sde").covariance[0, 1] == -7 * sigma * sp.Symbol("v") / 10
    merton = dc.SDE.read(MODELS / "merton.sde")
    assert merton.generator("X") == mu + sp.Symbol("lambda") * sp.Symbol("m")


def test_files_that_hold_no_model(tmp_path):
    (tmp_path / "empty").write_bytes(b"")
    (tmp_path / "binary").write_bytes(b"\x89PNG\0\0\0\0\xd8\xd8\x81")
    for name, cause in [("empty", "No equation"), ("binary", "not text"), ("none", "Cannot read")]:
        with pytest.raises(dc.ModelError, match=cause):
            dc.SDE.read(tmp_path / name)
    with pytest.raises(dc.ModelError, match="Cannot read"):
        dc.SDE.read(tmp_path)


def test_another_code_page_is_not_read_silently(tmp_path):
    path = tmp_path / "greek.txt"
    path.write_bytes("dx = θ dt".encode("cp1253"))
    with pytest.warns(dc.ModelWarning, match="Windows-1252"):
        dc.SDE.read(path)
