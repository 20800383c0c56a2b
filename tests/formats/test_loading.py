"""Files as people save them, damaged files, and files that try to run code."""

import random
import re
import unicodedata

import pytest

import dynalyze as dz
from dynalyze.symbolic.limits import MAX_FILE_BYTES

pytestmark = pytest.mark.filterwarnings("ignore::dynalyze.DynalyzeWarning")
FILES = {
    ".ode": """# FitzHugh, café
par I=0, eps=0.08, b=0.8
f(u) = u - u^3/3
dv/dt = f(v) - w + I
w' = eps*(v + a - b*w)
!a = 0.7
x[1..2]' = -x[j] + 0*if(v>0)then(sum(1,2)of(i'))else(shift(x1,1))
global 1 {v - 30} {v=-1; w=w+1}
init v=-1.2, w=-0.6
set other {b=1}
@ total=10
done
""",
    ".toml": """# FitzHugh, café
[equations]
v = "v - v**3/3 - w + I"
w = "eps*(v + a - b*w)"
[parameters]
I = 0
eps = 0.08
a = 0.7
b = 0.8
[initial]
v = -1.2
w = -0.6
[[events]]
condition = "v > 30"
reset = {v = "-1", w = "w + 1"}
""",
    ".eqs": """# FitzHugh, café
#@ initial: v = -1.2; w = -0.6
#@ threshold: v > 30
#@ reset: v = -1; w += 1
dv/dt = (v - v**3/3 - w + I)/ms : 1
dw/dt = eps*(v + 0.7 - 0.8*w) : 1
eps = 0.08/ms : Hz
I : 1 (constant)
""",
}
SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", " \r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
}
PASTED = {"−": ("-", "−"), "ε": ("eps", "ε"), "\xa0": (" ", "\xa0"), "³": ("3/3", "³/3"), "“": ('"', "“")}


def assert_is_fitzhugh(model):
    assert model.rhs()[:2] == pytest.approx([-0.024, -0.0016])
    assert len(model.events) == 1
    points = dz.equilibria(model, "I", (0, 2)).points
    assert [point.value for point in points] == pytest.approx([0.3312813375, 1.4187186625])


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("suffix", FILES)
def test_encodings(suffix, way, tmp_path):
    (path := tmp_path / f"cell{suffix.upper()}").write_bytes(SAVED[way](FILES[suffix]))
    assert_is_fitzhugh(dz.load(path))


@pytest.mark.parametrize("character", PASTED)
@pytest.mark.parametrize("suffix", FILES)
def test_pasted_characters_are_read_or_named(suffix, character, tmp_path):
    (path := tmp_path / f"cell{suffix}").write_bytes(FILES[suffix].replace(*PASTED[character]).encode())
    try:
        model = dz.load(path)
    except dz.DynalyzeError as error:
        assert re.search(rf"line \d+: .*U\+{ord(character):04X}", str(error))
        assert suffix == ".toml" or character == "³"
    else:
        assert_is_fitzhugh(model)


def mutated(text, rng):
    pieces = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        odd = rng.choice([*"\0\n\\\"'[]{}()=,.^/0#%!@<&²é", "1e999", "t", "inf", "nan", "true", ""])
        pieces[at : at + rng.randint(0, 2)] = [rng.choice([odd, rng.choice(pieces), ""])]
    return "".join(pieces)


@pytest.mark.parametrize("suffix", FILES)
def test_mutated_files_give_our_error_with_a_line(suffix, tmp_path):
    rng, path, refused = random.Random(0), tmp_path / f"cell{suffix}", 0
    for _ in range(200):
        path.write_text(mutated(FILES[suffix], rng), encoding="utf-8")
        try:
            dz.load(path)
        except dz.DynalyzeError as error:
            assert re.search(r", line \d+: ", str(error))
            refused += 1
    assert 50 < refused < 200


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize("target", ["eps", "0.08", "v - v**3/3", "u - u^3/3"])
def test_a_file_cannot_run_code(suffix, target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in [
        "open('written','w')",
        "__import__('os').mkdir('written')",
        "(lambda:open(chr(119),chr(119)))()",
    ]:
        (path := tmp_path / f"cell{suffix}").write_text(FILES[suffix].replace(target, code), encoding="utf-8")
        try:
            dz.load(path).rhs()
        except dz.DynalyzeError as error:
            assert "line" in str(error)
        assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("eps*(", "epz*(", "line 4: Unknown name 'epz' in dw/dt. Did you mean 'eps'"),
        ("w = -0.6", "w = nan", "line 12: The state w needs a finite number"),
        ("b = 0.8", 'b = "0.8"', "line 9: b must be a number"),
        ("[initial]", "[initials]", "line 10: Unknown key 'initials'. Did you mean 'initial'"),
        ("# FitzHugh", "format = 3 #", "line 1: .*reads formats 1 to 2, not 3"),
        ("# FitzHugh", 'format = "1" #', "line 1: format must be a whole number, without quotes"),
        ('"w + 1"', '"w + d"', "line 15: Unknown name 'd' in the reset of w"),
    ],
)
def test_toml_errors(old, new, message, tmp_path):
    (path := tmp_path / "cell.toml").write_text(FILES[".toml"].replace(old, new), encoding="utf-8")
    with pytest.raises(dz.DynalyzeError, match=message):
        dz.load(path)


def test_sources_that_are_no_model(tmp_path):
    with (tmp_path / "huge.ode").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (tmp_path / "empty.ode").touch()
    for source, cause in [
        (tmp_path / "huge.ode", "limit of 16 MiB"),
        (tmp_path / "empty.ode", "at least one equation"),
        (tmp_path / "absent.ode", "No such file"),
        (tmp_path / "cell.mod", "ends in .ode"),
        ("piramidal", "Did you mean 'pyramidal'"),
    ]:
        with pytest.raises(dz.DynalyzeError, match=cause):
            dz.load(source)


@pytest.mark.parametrize("suffix", FILES)
def test_a_written_file_that_is_cut_anywhere_is_refused(suffix, tmp_path):
    data = (path := dz.cells.izhikevich().save(tmp_path / f"cell{suffix}")).read_bytes()
    for size in range(len(data) - 1):
        path.write_bytes(data[:size])
        with pytest.raises(dz.DynalyzeError, match=r"line \d+: "):
            dz.load(path)


@pytest.mark.parametrize("suffix", FILES)
def test_zeroed_bytes_and_half_a_character_are_refused(suffix, tmp_path):
    data, path = FILES[suffix].encode(), tmp_path / f"cell{suffix}"
    for damaged in (
        data[:5] + bytes(40) + data[45:],
        data[:-30] + bytes(30),
        FILES[suffix].encode("utf-16")[:-3],
    ):
        path.write_bytes(damaged)
        with pytest.raises(dz.DynalyzeError, match="damaged"):
            dz.load(path)


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path)), monkeypatch.setenv("USERPROFILE", str(tmp_path))
    assert dz.cells.lif().save("~/m.toml") == tmp_path / "m.toml"
    assert dz.load("~/m.toml").name == "lif"


def test_an_accent_stored_apart_from_its_letter(tmp_path):
    (path := tmp_path / "cell.ode").write_bytes(unicodedata.normalize("NFD", "par é=2\nx'=é").encode())
    assert dz.load(path).parameters == {"é": 2}
