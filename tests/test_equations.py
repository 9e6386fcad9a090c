"""A model's own text and LaTeX read back as the same model, and the LaTeX compiles."""

import shutil
import subprocess

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import stats

import dualcomb as dc
from dualcomb.model.reader import read_expression
from dualcomb.printing.expressions import integer_text, latex_expr, text_expr
from dualcomb.printing.names import latex_name, start_name

# Some of these warn as they should: `kx` beside a state `x` does look like a product.
pytestmark = pytest.mark.filterwarnings("ignore::dualcomb.errors.ModelWarning")

NAMES = [
    *("x", "y", "d", "e", "E", "I", "W", "M", "N", "W1", "x1", "x_1", "v_C", "k_on", "kx", "X_t"),
    *("gamma", "lambda", "mu0", "sigma_x", "Delta", "delta", "xi", "rate", "xbar", "a_b_c"),
    *("dt", "dW", "dx", "pi", "sin", "max", "True", "widt", "w[0]", "k_{-1}", "größe", "中"),
    *("a%b", "a&b", "#", "_x", "x_", "a b", "x^2", "{", "a`b", "$", r"\input{x}", "x'", "2", "Δx"),
]
x, y, a, b, t = sp.symbols("x y a b t")


def assert_reads_back(model):
    assert dc.SDE.parse(str(model)) == model
    assert dc.SDE.parse(dc.latex(model)) == model


def expressions(symbols):
    leaves = st.sampled_from(symbols) | st.fractions(-9, 9, max_denominator=4).map(sp.Rational)
    functions = (sp.sin, sp.exp, sp.tanh, sp.atan, sp.erf, sp.Function("f"))

    def grow(parts):
        shifted = st.tuples(parts, st.sampled_from(symbols)).map(
            lambda p: p[0] ** 2 + p[1] ** 2 + 1
        )
        return st.one_of(
            st.tuples(parts, parts).map(lambda p: p[0] - p[1]),
            st.tuples(parts, parts).map(lambda p: p[0] * p[1]),
            st.tuples(shifted, st.sampled_from([2, -1, sp.S.Half, -sp.S(2) / 3])).map(
                lambda p: p[0] ** p[1]
            ),
            st.tuples(st.sampled_from(functions), parts).map(lambda p: p[0](p[1])),
            shifted.map(sp.log),
        )

    return st.recursive(leaves, grow, max_leaves=4)


@st.composite
def models(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=5, max_size=5, unique=True))
    symbols = [sp.Symbol(name) for name in names]
    size = draw(st.integers(1, 3))
    state, parameter = symbols[:size], symbols[-1]
    time = draw(st.sampled_from([t, t, sp.Symbol("s"), sp.Symbol("tau")]))
    entry = expressions([*symbols, time])
    options = {"time": time}
    sigma = sp.Matrix(size, 2, lambda i, k: draw(entry))
    noise = draw(st.sampled_from(["none", "independent", "correlated", "covariance"]))
    if noise == "covariance":
        options["covariance"] = sigma * sigma.T
    elif noise != "none":
        options |= {"diffusion": sigma, "correlation": parameter if noise == "correlated" else None}
    sizes = st.sampled_from([1, 0, -state[0] / 2, stats.Normal("J", parameter, 2)])
    options["jumps"] = [
        dc.Jump(parameter * state[0] ** 2, [draw(sizes) for _ in state])
        for _ in range(draw(st.integers(0, 2)))
    ]
    return dc.SDE(state, [draw(entry) for _ in state], **options)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(models())
def test_random_models_read_back(model):
    assert_reads_back(model)


@pytest.mark.parametrize("name", NAMES)
def test_any_name_reads_back(name):
    symbol, z = sp.Symbol(name), sp.Symbol("z")
    assert_reads_back(dc.SDE(symbol, symbol**2 * (t - 1), symbol))
    assert_reads_back(dc.SDE(z, symbol * (z + 1) + z**symbol, symbol))


@pytest.mark.parametrize(
    "drift",
    [
        sp.Piecewise((x, x < 0), (a * x, x <= 1), (1, True)) * b,
        sp.Max(x, 0) ** 2 + sp.Min(x, a, b) + sp.Heaviside(x - 1) ** 2,
        abs(x) * sp.sign(x) ** 2 + abs(abs(x) - 1) + sp.E * sp.pi + sp.atan2(x, a),
        sp.asinh(x) + sp.acos(x) ** 2 + sp.log(x) ** 2 + sp.sech(x) + 2**x * 3**a,
        sp.Function("f")(t) ** 2 + sp.Function("g")(t - 1) + sp.Function("xi")(t, x),
    ],
    ids=str,
)
def test_functions_read_back(drift):
    assert_reads_back(dc.SDE(x, drift))


def test_a_special_function_is_never_read_back_as_a_product():
    model = dc.SDE(x, sp.gamma(x + 1))
    for text in (str(model), dc.latex(model)):
        with pytest.raises(dc.ModelError):
            dc.SDE.parse(text)


def test_jump_laws_read_back():
    laws = [
        stats.Exponential("J", a),
        stats.Uniform("U", 0, 2),
        stats.Gamma("G", 2, b),
        stats.Bernoulli("B", sp.S.Half),
        stats.Binomial("K", 3, a, 2, -1),
        stats.Poisson("P", 3),
    ]
    assert_reads_back(dc.SDE(x, 0, jumps=[dc.Jump(1, law) for law in laws]))


def test_two_variables_of_one_name_stay_two():
    jumps = [dc.Jump(1, stats.Normal("J", 1, 1)), dc.Jump(1, stats.Normal("J", 5, 1))]
    assert dc.SDE.parse(str(dc.SDE(x, 0, jumps=jumps))).generator(x) == 6


def test_a_plain_model_prints_plainly():
    model = dc.SDE([x, y], [y, -a * (x + 1)], [0, sp.Symbol("sigma")])
    assert str(model) == "dx = y*dt\ndy = -a*(x + 1)*dt + sigma*dW"


@pytest.mark.parametrize("name", ["x", "x1", "x_1", "v_C", "γ_a", "w[0]"])
def test_a_start_has_one_subscript_and_can_be_typed(name):
    start = start_name(name)
    assert start.count("_") == 1 and latex_name(start).count("_") == 1
    assert read_expression(start) == sp.Symbol(start)
    assert start != "x_10"


def test_integers_of_any_length_print_and_read():
    n = 10**5000 + 1
    digits = "1" + "0" * 4999 + "1"
    assert integer_text(-n) == "-" + digits
    assert text_expr(x / n) == f"x/{digits}"
    assert latex_expr(sp.Rational(n, 2)) == rf"\frac{{{digits}}}{{2}}"
    assert_reads_back(dc.SDE(x, n * x))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_any_name_compiles(tmp_path):
    names = [*NAMES, "γ", "φ_1", "~", "\\", "\n", "😀", r"\end{document}", "^^M", "omicron"]
    body = "\n\n".join(f"${latex_name(n)}^2 {latex_name(start_name(n))}^2$" for n in names)
    (tmp_path / "names.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath,amssymb}}\begin{{document}}{body}"
        r"\typeout{REACHED}\end{document}",
        encoding="ascii",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "names.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0 and "REACHED" in run.stdout, run.stdout[-800:]
