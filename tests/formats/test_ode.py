"""The XPPAUT reader. Expected values are those that XPPAUT 6.11 prints; one test asks it again."""

import math

import pytest

import dynalyze as dz

# Formula, value, and whether it departs from ordinary arithmetic.
FORMULAS = [
    ("2^3^2", 64, True),
    ("-2^2", -4, False),
    ("2**3*2", 16, False),
    ("2-3>0", 1, True),
    ("2*3<4", 2, True),
    ("-1<0", 0, True),
    ("(2-3)>0", 0, False),
    ("3>2&1<2", 1, False),
    ("3*2&1", 1, True),
    ("1+1|0", 1, True),
    ("not(0)+not(3)", 1, False),
    ("log(10)+ln(10)+log10(10)", 2 * math.log(10) + 1, False),
    ("heav(0)+10*sign(0)+100*flr(-1.5)", -199, False),
    ("mod(-1,3)", 2, False),
    ("mod(1,-3)", 1, True),
    ("mod(-4,-3)", -4, True),
    ("1/0", 1 / 2.23e-15, True),
    ("if(1)then(2)else(3)+10", 12, False),
    ("IF (-.5) THEN (2) ELSE (3)", 2, False),
    ("sum(1,4)of(i'^2)", 30, False),
    ("sum(1,2)of(sum(1,3)of(i'))", 12, False),
    ("1 2", 12, True),
    ("atan2(1,-1)/Pi+1.e-1+.5E+1", 5.85, False),
]
# A file, the derivatives at its start, and whether it draws a warning.
_START = "init x0=1,x1=2,x2=4"
FILES = [
    ("dV/dt=A*v~PAR a=2~init V=3", [6], False),
    ("x'=a+b+c~p a=1, b=2 c", [3], False),
    ("x'=k*p~number k=3~p = 2", [6], False),
    ("x'=f(2,3)~f(t,x)=t*x+q+g(1)~q=10~g(u)=u", [17], False),
    ("x'=q~!q=2*a~par a=4", [8], False),
    ("x'=q+0*t~!q=x+t+1~x(0)=2", [3], True),
    ("x'=a~par a=1/2", [1], True),
    ("x'=x~x(0)=a~par a=1", [0], True),
    ("x'=x~x(0)= -3", [0], True),
    ("x'=x~x(0)=1~init x=5", [5], False),
    ("x'=a+b~par a=2 # b=3", [5], True),
    ("x'=1+\\~2", [3], False),
    ("x'=1~dog house~y'=2", [1], True),
    ("x'=1~just some words", [1], True),
    ("x'=1~% a note=2~\" another~bdry x-x'", [1], False),
    ("x[1..3]'=x[j]*[j]+a[j*2]~init x[1..3]=2~par a[1..6]=1", [3, 5, 7], False),
    ("x[1..2]'=x[j]~x[1..2](0)=[j]/4+a~par a=1~init x1=7", [1.25, 1.5], False),
    ("%[1..2]~x[j]'=[j]~y[j]'=10*[j]~%", [1, 10, 2, 20], False),
    ("x[0..2]'=shift(x0,mod([j]+1,3))~x[0..2](0)=[j]", [1, 2, 0], False),
    ("x'=x~global 0 t {x=3}", [3], False),
    ("x[1..3]'=-x[j]~init x[1...3]=2", [-2, -2, -2], False),
    ("par k=1~2b=3-x~x'=k*2b", [3], True),
    ("x'=-x~init x=2~par x(0)=5", [-2], True),
    ("x'=1-x+amp*sin(t/per)~amp'=0~per'=0", [1, 0, 0], True),
    ("x[1..2]'=1+[J]", [1, 1], True),
    ("x'=sum(1,2)of(sum(5,7)of(0)+i')", [14], True),
    ("x'=sum(1,2)of(i'+sum(5,7)of(0))", [3], False),
    ("table w % 3 0 2 t^2~x'=w(.5)~y'=w(3)~z'=w(-1)~u'=w(u)~init u=1.5", [0.5, 7, -1, 2.5], False),
    *(
        (
            f"table w % 3 -1 1 a^(t+1)~par a=3~special k=conv({edge},3,1,w,x0)~x[0..2]'=k([j])~{_START}",
            slopes,
            False,
        )
        for edge, slopes in {"even": [23, 43, 32], "periodic": [25, 43, 23], "0": [21, 43, 14]}.items()
    ),
    (f"table w % 6 0 5 t~special k=mmult(3,2,w,x0)~x[0..1]'=k([j])~x2'=0~{_START}", [10, 31, 0], False),
    (
        f"table w % 6 0 5 t~table c % 6 0 5 mod(2*t,3)~special k=sparse(3,2,w,c,x0)~x[0..2]'=k([j])~{_START}",
        [4, 7, 26],
        False,
    ),
    ("x'=t~@ t0=2", [2], True),
    ("x'=1~@ meth = discrete", [1], True),
    ("x'=e~e=2~aux e=e~aux P.E.=3", [2], False),
]


@pytest.mark.parametrize(("formula", "value", "warns"), FORMULAS)
def test_formula(ode, formula, value, warns):
    model, notes = ode(f"# title~x'={formula}")
    assert float(model.equations["x"]) == pytest.approx(value, rel=1e-14)
    assert bool(notes) == warns
    assert all("line 2" in note for note in notes)


@pytest.mark.parametrize(("text", "slopes", "warns"), FILES)
def test_statements(ode, text, slopes, warns):
    model, notes = ode(text)
    assert model.rhs() == pytest.approx(slopes)
    assert bool(notes) == warns


def test_xppaut_agrees_with_the_tables(xppaut):
    columns = "".join(f"aux a{index}={formula}\n" for index, (formula, *_) in enumerate(FORMULAS))
    table = xppaut(f"x'=0\n{columns}@ total=.1,bound=1e30\ndone\n".encode())
    assert table[0, 2:] == pytest.approx([value for _, value, _ in FORMULAS], rel=1e-6)
    for text, slopes, _ in FILES:
        table = xppaut(f"@ total=.001,dt=.001,meth=euler~{text}~done~".replace("~", "\n").encode())
        assert (table[1] - table[0])[1 : len(slopes) + 1] / 0.001 == pytest.approx(slopes, abs=1e-3), text


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("x'=2*-3+2^-1+(+2)", -3.5),
        ("x'=(0>-1)+(1!=2)+ceil(.5)+pow(2,3)+max(1,2,3)", 14),
        ("x'=a # a comment~par a = 2", 2),
        ("dx / dt = a_very_long_name~par\ta_very_long_name=2", 2),
        ("x′=−α×2~par α=−3", 6),
    ],
)
def test_what_xppaut_rejects_is_read_where_it_is_clear(ode, text, slope):
    assert ode(text)[0].rhs() == pytest.approx([slope])


def test_mod_with_a_varying_divisor(ode):
    model, _ = ode("a'=mod(a,b)~b'=0")
    assert model.rhs([[-1, 3], [1, -3], [-4, -3], [-3, -3], [5.5, 2]])[:, 0] == pytest.approx(
        [2, 1, -4, 0, 1.5]
    )


def test_zero_over_zero_takes_the_limit_through_functions(ode):
    model, _ = ode("v'=am(v)~am(u)=.1*trap(-(u+40),10)~trap(x,y)=x/(exp(x/y)-1)~init v=-40")
    assert model.rhs() == pytest.approx([1.0], rel=1e-15)


def test_wiener_is_kept_and_random_numbers_are_replaced_by_their_mean(ode):
    model, notes = ode("wiener w~x'=1+w+(ran(1)-.5)+normal(2,5)")
    assert model.rhs() == pytest.approx([3])
    assert (len(notes), model.noise) == (2, {"x": {"w": 1}})


def test_outputs_become_definitions(ode):
    model, _ = ode("v'=-v~init v=2~aux v=v+1~aux K.E.=v^2")
    assert [model.evaluate(name) for name in ("v_aux", "K_E")] == [3, 4]


def test_resets_run_in_order_and_may_change_a_parameter(ode):
    model, _ = ode("v'=a~w'=0~par a=1~global 1 {v - 1} {v=0; a=2*a; w=a; w=w+1}")
    run = dz.simulate(model, 1.7)
    assert model.states == ("v", "w", "a")
    assert run.spike_times == pytest.approx([1, 1.5])
    assert run.final == pytest.approx({"v": 0.8, "w": 5, "a": 4})


def test_a_reset_sees_fixed_quantities_as_they_were_before_it(ode):
    model, _ = ode("v'=1~w'=0~q=v+1~global 1 v-.6 {v=0;w=q}")
    assert dz.simulate(model, 1).final == pytest.approx({"v": 0.4, "w": 1.6})


@pytest.mark.parametrize("reset", ["global 0 v-.5 {v=0}", "global 1 v>.5 {v=0}"])
def test_a_reset_that_xppaut_never_fires_is_left_out_with_a_warning(ode, reset):
    model, notes = ode(f"v'=1~{reset}")
    assert not model.events
    assert "line 2" in notes[0]


def test_sets(ode):
    text = "x'=a*x~par a=1~init x=1~set Fast {a=2, x=3, total=5}~set map {meth=discrete}"
    assert ode(text)[0].rhs() == [1]
    assert ode(text, set="fast")[0].rhs() == [6]
    with pytest.raises(dz.DynalyzeError, match="Did you mean 'Fast'"):
        ode(text, set="fats")
    assert ode(text, set="map")[0].discrete


def test_include(ode, tmp_path):
    (tmp_path / "values.inc").write_text("par a=2\n#done\npar a=3\n")
    assert ode("#include values.inc~x'=a")[0].rhs() == [2]
    with pytest.raises(dz.DynalyzeError, match=r"line 1: .*circle"):
        ode("#include cell.ode~x'=1")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("markov z 2", "markov"),
        ("volt u=1", "volt"),
        ("u(t)=int{exp(-t)#x}", "Volterra"),
        ("table w w.tab~y'=w(1)", "'w.tab' is not beside"),
        ("special k=gill(0,x)", "special"),
        ("0= x+1", "algebraic"),
        ("export {x} {y}", "export"),
        ("y(t + 1)=ran(1)", "random map"),
        ("y'=gna~par gNa1=1", "Unknown name 'gna'. Did you mean 'gNa1'"),
        ("f(u)=u+zz~y'=f(1)", "Unknown name 'zz'"),
        ("y'=2x", "unexpected 'x'"),
        ("y'=(1", "expected '\\)'"),
        ("y'=x²", "SUPERSCRIPT TWO"),
        ("par\u200b a=1", "ZERO WIDTH SPACE"),
        ("X'=2", "already declared on line 1"),
        ("init z=1", "'z' is not a state"),
        ("q=q+1", "circle"),
        ("f(u)=f(u)~y'=f(1)", "calls itself"),
        ("y'=shift(x,x)", "must be constant"),
        ("y'=sqrt(-1)", "not a finite real"),
        ("y[1..2]'=[j/2]", "index"),
        ("#include absent.inc", "not a file"),
    ],
)
def test_refusal_names_the_cause_and_the_line(ode, line, cause):
    with pytest.raises(dz.DynalyzeError, match=rf"cell.ode, line 2: .*{cause}"):
        ode(f"x'=1~{line}")


@pytest.mark.parametrize(
    "text",
    [
        "x[1..99999999999999]'=1",
        "x[1..15000]'=1~y[1..15000]'=1",
        "~".join(f"q{n}_[1..19000]=1" for n in range(50)),
        "x'=" + "(" * 5000 + "x" + ")" * 5000,
        "x'=" + "-" * 5000 + "x",
        "x'=" + "x+" * 100_000 + "x",
        "x'=9^(9^9)",
        "x'=x^1e9",
        "x'=sum(1,1e12)of(x)",
        "par n=1e12~x'=sum(1,n)of(x)",
        "x'=sum(1,999)of(sum(1,999)of(sum(1,999)of(x)))",
        "x'=f30(x)~f0(u)=sin(u)~" + "~".join(f"f{n + 1}(u)=f{n}(2*u)+f{n}(u+1)" for n in range(30)),
        "f(u)=u*sin(u)~x'=" + "f(" * 50 + "x" + ")" * 50,
        "#~" * 300_000,
    ],
    ids=range(14),
)
def test_limits(ode, text):
    with pytest.raises(dz.DynalyzeError, match=r"line \d+: .*limit of"):
        ode(text)
