"""Text and LaTeX: it says the same as the SymPy expression, and it compiles."""

import os
import shutil
import subprocess

import mpmath
import pytest
import sympy as sp
from gallery import gallery

import dualcomb as dc

x, t = sp.symbols("x t")
LORENZ = "dx = s(y - x) dt + q dW1; dy = (x(r - z) - y) dt + q dW2; dz = (x y - b z) dt + q dW3"
needs_pdflatex = pytest.mark.skipif(
    not shutil.which("pdflatex"), reason="pdflatex is not installed, so LaTeX cannot be compiled"
)


def compile_log(directory, *objs):
    dc.write_latex(directory / "out.tex", *objs)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "out.tex"]
    run = subprocess.run(command, cwd=directory, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    return run.stdout


@pytest.mark.parametrize(
    "model",
    [
        "dx = (theta - x^2)/tau dt + sqrt(2 D) x dW",
        "dx = (pi exp(-E/T) - sqrt(3) x/(a + b)) dt + 2^(1/3) x dW",
        "dx = (x^a - sqrt(1 + x^2)) dt + sin(x) dW",
        "dx = -(a + b)^(3/2) x dt + dW",
    ],
)
def test_a_printed_series_reads_back_as_its_expression(model):
    series = dc.expectation(model, "x^2").series(2)
    point = {
        s: sp.Rational(k + 2, 3) for k, s in enumerate(sorted(series.expr.free_symbols, key=str))
    }
    for printed in (str(series), dc.latex(series).replace("e^", r"\mathrm{e}^")):
        read = dc.SDE("y", printed.rpartition("+ O")[0]).drift[0]
        assert float(read.subs(point)) == pytest.approx(float(series.expr.subs(point)), rel=1e-12)


def test_a_long_series_is_cut_only_for_display():
    series = dc.expectation(LORENZ, "x y").series(7)
    assert f"{series.term_count - 120:,} more terms" in repr(series)
    assert "more terms" in series._repr_latex_()
    assert str(series).count(" + ") + str(series).count(" - ") >= series.term_count


def test_very_long_coefficients_print():
    series = dc.expectation(dc.SDE(x, 10**3000 * x), x, 1).series(2)
    for text in (str(series), dc.latex(series), repr(series.coefficients)):
        assert "5" + "0" * 5999 in text
    assert str(dc.expectation("dx = x dt", x, 1).evaluate(1, digits=5000)).startswith("2.718281828")


def test_every_object_renders():
    for name, obj in gallery().items():
        assert " object at 0x" not in repr(obj), name
        assert obj._repr_latex_().startswith("$"), name


@needs_pdflatex
def test_every_object_compiles(tmp_path):
    assert "Output written" in compile_log(tmp_path, *gallery().values())


@needs_pdflatex
def test_odd_names_compile(tmp_path):
    a, b, c, d = map(sp.Symbol, ["50%", "R&D #1", "λ_1_2", r"\input{x}"])
    model = dc.SDE([sp.Symbol("v_C"), sp.Symbol("x_1"), d], [a, b * d, -c * d], [1, 1, 1])
    statistic = dc.variance(model, d)
    objs = [model, model.events(), statistic, statistic.series(3), statistic.closed_form()]
    assert "Output written" in compile_log(
        tmp_path, *objs, dc.expectation(model, "v_C x_1").series(2)
    )


@needs_pdflatex
def test_long_formulas_break_across_lines_and_pages(tmp_path):
    long_series = dc.expectation(LORENZ, "x y").series(9)
    long_numbers = dc.expectation("dx = -x^3/7 dt + dW", x, 1).series(90)
    long_formula = dc.expectation("dx = k(theta - x) dt + s sqrt(x) dW", "x^6").closed_form()
    log = compile_log(tmp_path, long_series, long_numbers, long_formula)
    assert "Overfull" not in log
    assert "[5]" in log


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.tex"
    path.write_text("old")
    with pytest.raises(dc.ModelError):
        dc.write_latex(path, x, object())

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dc.ModelError, match="No space"):
        dc.write_latex(path, x)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.tex", "old")]


@pytest.mark.parametrize(
    ("value", "error", "kind", "text"),
    [
        (1.23456789, 2e-5, "converged", "1.2346 ± 5.5e-5"),
        (-0.9799, 0.02, "heuristic", "-1.0 ± 0.042"),
        (123456.0, 300.0, "converged", "1.23e+5 ± 7.9e+2"),
        (-0.93014, 0.0082, "sampling", "-0.930 ± 0.0082"),
        (1e-20, 1e-15, "converged", "0 ± 1.1e-15"),
        (0.5, 0, "exact", "0.5 ± 0"),
        (3.0, mpmath.inf, "heuristic", "? ± inf"),
    ],
)
def test_an_estimate_prints_only_justified_digits(value, error, kind, text):
    assert str(dc.Estimate(value, error, kind, None)) == text


def test_a_format_keeps_the_digits_beyond_a_float():
    e = dc.expectation("dx = x dt", x, 1).evaluate(1, digits=40)
    assert f"{e:.30f}" == "2.718281828459045235360287471353"
