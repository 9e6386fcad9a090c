"""The reader's limits, and inputs that fuzzing found."""

import json
import subprocess
import sys

import pytest
import sympy as sp

import dualcomb as dc

x = sp.Symbol("x")

# Run apart, with 2 GB of address space and a minute of CPU, so that a failure harms nothing.
CAPPED = """
import json, resource, sys
import dualcomb as dc
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for text in json.load(sys.stdin):
    try:
        dc.SDE.parse(text)
        print("accepted")
    except dc.TooLarge as error:
        print(str(error).partition("raise ")[2].partition(".")[0])
"""
HUGE = {
    "x^(9^9^9)": "max_exponent",
    "(x+y+z+1)^100000": "max_exponent",
    "((x^999)^999)^999": "max_exponent",
    "((9^999)^999)^999": "max_exponent",
    "1e999999999": "max_exponent",
    "1e-" + "9" * 5000: "max_exponent",
    "2^(x + 10^9)": "max_exponent",
    "exp(999999999 log(9))": "max_exponent",
    "abs(exp(exp(exp(100))) - 1)": "max_exponent",
    "sqrt(10^99999 + 7)": "max_exponent",
    "18^0.623456789": "max_exponent",
    "(x+y+z+1)^900": "max_terms",
    "".join(f"(a{i} + b{i})" for i in range(40)): "max_terms",
    "(" * 100_000 + "x" + ")" * 100_000: "max_depth",
    "x" + "^x" * 2000: "max_depth",
    "sin " * 2000 + "x": "max_depth",
    "cosh(" * 30 + "x" + ")" * 30: "max_depth",
    "x " * 600_000: "max_length",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the address space is capped on Linux only")
def test_huge_inputs_are_refused_and_the_interpreter_lives():
    texts = [f"dx = {drift} dt + dW" for drift in HUGE]
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], input=json.dumps(texts), capture_output=True, text=True
    )
    assert run.stdout.split() == list(HUGE.values()), run.stderr[-500:]


def test_parameter_lines_cannot_double_their_way_past_the_limits():
    lines = [f"a{i} = sin(a{i + 1}) + cos(a{i + 1})" for i in range(60)]
    with pytest.raises(dc.TooLarge, match="max_length"):
        dc.SDE.parse("\n".join(["dx = a0 dt", *lines]), max_length=5000)


@pytest.mark.parametrize(
    ("drift", "limit", "expected"),
    [
        ("x^2000", {"max_exponent": 2000}, x**2000),
        ("(" * 3000 + "x" + ")" * 3000, {"max_depth": 3000}, x),
        (" " * 1_000_000 + "x", {"max_length": 2_000_000}, x),
        ("(x+a+b+1)^90", {"max_terms": 200_000}, (x + sum(sp.symbols("a b")) + 1) ** 90),
    ],
    ids=["exponent", "depth", "length", "terms"],
)
def test_each_limit_is_raised_by_its_argument(drift, limit, expected):
    with pytest.raises(dc.TooLarge, match=next(iter(limit))):
        dc.SDE.parse(f"dx = {drift} dt")
    assert dc.SDE.parse(f"dx = {drift} dt", **limit).drift[0] == expected


def test_a_long_file_is_read_once_its_limit_is_raised(tmp_path):
    path = tmp_path / "long.sde"
    path.write_text("dx = x dt" + " " * 4_100_000)
    with pytest.raises(dc.TooLarge, match="max_length"):
        dc.SDE.read(path)
    assert dc.SDE.read(path, max_length=5_000_000).drift[0] == x


def test_large_but_usual_inputs_pass():
    assert dc.SDE.parse("dx = (1+x)^200 (1-x)^200 (2+x)^200 dt").drift[0].subs(x, 0) == 2**200
    assert dc.SDE.parse("dx = " + "x(1 + " * 60 + "1" + ")" * 60 + " dt").drift[0].subs(x, 1) == 61


@pytest.mark.filterwarnings("ignore::dualcomb.errors.ModelWarning")
@pytest.mark.parametrize(
    "text",
    [
        "dx = x^(1^1/09^9) dt",
        "dx = x*(t-1) d`  ^{ft+`(2t) dW",
        "dx = x*(t-1) d`  ftyyyyyyyyyyy_ty`(1t) dW",
        "dx VV= x*(t-1) d`  fty\\sqrdyyy+\\text{`(2t) dW",
        "dx = a dW1 + b dW_21W ;d dW2 = rhxi(t)o dt",
    ],
)
def test_fuzzed_models_read_back(text):
    model = dc.SDE.parse(text)
    assert dc.SDE.parse(str(model)) == model == dc.SDE.parse(dc.latex(model))


def test_a_symbolic_root_is_no_product():
    with pytest.raises(dc.ModelError, match="power"):
        dc.SDE.parse(r"dx = \sqrt[n]{x} dt")
