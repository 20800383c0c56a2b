"""What each line of an .ode file declares. Formulas are still text here."""

import math
import re
from dataclasses import dataclass, field

from dynalyze.formats.ode.lines import Line, folded
from dynalyze.symbolic.parser import NAME, NUMBER

# What is not read: by a keyword's start, and in a formula.
_REFUSED_KEYWORDS = {
    "ma": "a Markov process (markov)",
    "vo": "a Volterra integral equation (volt)",
    "so": "an algebraic equation (solve)",
    "ex": "a call into a compiled library (export)",
    "mksol": "a chemical solution of the pHtools extension (mksol)",
}
_REFUSED_FORMULAS = {
    r"\bint(\[[^\]]{0,80}\])?\{": "a Volterra integral (int{...})",
    r"^0=": "an algebraic equation (0=...)",
    r"^special[^=]*=(?!f?(conv|sparse|mmult)\()": "this kind of network sum (special)",
}


def refusal(line: Line, feature: str) -> Exception:
    """The error for a feature that is not read."""
    return line.error(f"{feature} is not supported")


def refuse_other_equations(lines: list[Line]) -> None:
    """Name the first unsupported feature, before it can cause a less telling error."""
    for line in lines:
        word = line.keyword()[0]
        if line.text.startswith(("%", "@")) or word.startswith("b"):
            continue
        for start, feature in _REFUSED_KEYWORDS.items():
            if word.startswith(start) or (start == "vo" and word == "v"):
                raise refusal(line, feature)
        code = folded(line.text.partition("#")[0].replace(" ", ""))
        for pattern, feature in _REFUSED_FORMULAS.items():
            if "=" in code and re.search(pattern, code):
                raise refusal(line, feature)


@dataclass
class Declaration:
    """A name as it was spelled, its role, and its formula or value."""

    name: str
    role: str  # state, parameter, number, wiener, fixed, derived, function, aux, table or special
    line: Line
    formula: str = ""
    value: float = 0.0
    arguments: tuple[str, ...] = ()


@dataclass
class Reset:
    """A `global` line."""

    sign: int
    condition: str
    assignments: list[tuple[str, str]]
    line: Line


@dataclass
class Statements:
    """A whole file. The keys are folded names."""

    names: dict[str, Declaration] = field(default_factory=dict)
    outputs: list[Declaration] = field(default_factory=list)
    initial: list[Declaration] = field(default_factory=list)
    resets: list[Reset] = field(default_factory=list)
    sets: dict[str, Declaration] = field(default_factory=dict)
    options: list[Declaration] = field(default_factory=list)
    after_comment: list[Declaration] = field(default_factory=list)
    histories: dict[str, Declaration] = field(default_factory=dict)

    def declare(self, entry: Declaration) -> None:
        if not re.fullmatch(NAME, entry.name):
            raise entry.line.error(f"{entry.name[:40]!r} is not a valid name")
        if folded(entry.name) == "t":
            raise entry.line.error("'t' is time, and cannot be declared")
        first = self.names.setdefault(folded(entry.name), entry)
        if first is not entry:
            raise entry.line.error(
                f"{entry.name[:40]!r} is already declared on line {first.line.number} (case is ignored)"
            )


def leading_number(text: str, name: str, line: Line) -> float:
    """As much of the text as looks like a number, which is all that XPPAUT reads of a value."""
    found = re.match(rf"[-+]?{NUMBER}", text)
    value = float(found[0]) if found else 0.0
    if not math.isfinite(value):
        raise line.error(f"the value of {name[:40]} is not finite")
    if text.rstrip("; ") != (found[0] if found else ""):
        line.warn(f"XPPAUT reads only a leading number, so {name[:40]}={text[:40]} means {value:g}")
    return value


def pairs(text: str) -> list[tuple[str, str]]:
    """`a=1, b = 2 c` as names and values."""
    closed = "=".join(part.strip() for part in text.split("="))
    return [entry.partition("=")[::2] for entry in re.findall(r"[^, ]+", closed)]


def _values(file: Statements, line: Line, text: str, role: str) -> None:
    text, comment = (*re.split(r"[#%]", text, maxsplit=1), "")[:2]
    if role != "initial" and re.search(r"\w= +[-+.0-9]", text):
        line.warn("the value after '= ' is used as written; XPPAUT itself would read 0")
    for name, value in pairs(text):
        if role != "initial" and name.endswith("(0)"):
            line.warn(f"{name[:40]} sets no initial value here, so it is left out")
            continue
        name = name.removesuffix("(0)")
        entry = Declaration(name, role, line, value=leading_number(value, name, line))
        (file.initial.append if role == "initial" else file.declare)(entry)
    if role != "initial":
        file.after_comment += [
            Declaration(name, role, line, formula=value)
            for name, value in pairs(comment.lstrip("#"))
            if re.fullmatch(NAME, name) and re.match(rf"[-+]?{NUMBER}", value)
        ]


def _reset(line: Line, text: str) -> Reset:
    found = re.fullmatch(r"([-+]?[01]) +(\{[^{}]*\} *|[^{}]+)\{([^{}]*)\} *", text.partition("#")[0])
    assignments = [part.partition("=") for part in (found[3].split(";") if found else ()) if part.strip()]
    if not found or not all(sign for _, sign, _ in assignments):
        raise line.error("expected 'global SIGN CONDITION {name=formula; ...}', with the sign 1, -1 or 0")
    return Reset(int(found[1]), found[2].strip("{} "), [(a.strip(), b) for a, _, b in assignments], line)


def _options(file: Statements, line: Line) -> None:
    entries = re.findall(r"(?<![^ ,])(\w+)=([^ ,]+)", line.text[1:] if line.text[1:2] == " " else "")
    file.options += [Declaration(folded(name), "option", line, value) for name, value in entries]
    for name, value in pairs(line.text[1:]):
        if (name, value) not in entries and folded(name).startswith(("meth", "t0")):
            line.warn(
                f"XPPAUT ignores the option {name[:20]}: it needs a space after '@' and none around '='"
            )


def _keyword(file: Statements, line: Line, word: str, rest: str) -> None:
    roles = {"p": "parameter", "n": "number", "i": "initial", "w": "wiener"}
    if word[0] in roles:
        _values(file, line, rest, roles[word[0]])
    elif word[0] == "g":
        file.resets.append(_reset(line, rest))
    elif word.startswith("au"):
        name, sign, formula = rest.partition("=")
        if not sign or not name.strip():
            raise line.error("expected 'aux NAME=FORMULA'")
        file.outputs.append(Declaration(name.strip(), "aux", line, formula))
    elif word.startswith(("ta", "sp")):
        role, gap = ("table", " +") if word[0] == "t" else ("special", " *= *")
        if not (found := re.fullmatch(rf"([^ =]+){gap}(.+)", rest.partition("#")[0].strip())):
            raise line.error(
                "expected 'table NAME FILE', 'table NAME % N LOW HIGH FORMULA' or 'special NAME=SUM'"
            )
        file.declare(Declaration(found[1], role, line, found[2]))
    elif word.startswith("se"):
        found = re.match(r"([^ {]+) *\{([^{}]*)\}", rest)
        if not found:
            raise line.error("expected 'set NAME {name=value, ...}'")
        file.sets[folded(found[1])] = Declaration(found[1], "set", line, found[2].replace(";", ","))
    elif not word.startswith(("b", "on")):
        line.warn(f"{word[:40]!r} is not a keyword that dynalyze reads, so the line is skipped")


def _formula(file: Statements, line: Line) -> None:
    left, sign, formula = line.text.partition("=")
    left = left.replace(" ", "")
    if not sign:
        if re.match(r"\w+ *('|/ *dt|\()", line.text, re.IGNORECASE):
            raise line.error("the line has no '='")
        line.warn(f"{line.text[:40]!r} is not a statement, so the line is skipped")
    elif found := re.fullmatch(rf"({NAME})'|[dD]({NAME})/[dD][tT]", left):
        file.declare(Declaration(found[1] or found[2], "state", line, formula))
    elif found := re.fullmatch(rf"({NAME})\([tT]\+1\)", left):
        file.declare(Declaration(found[1], "state", line, formula))
        file.options.append(Declaration("meth", "option", line, "discrete"))
    elif found := re.fullmatch(rf"({NAME})\(0\):", left):
        file.initial.append(Declaration(found[1], "initial", line, formula))
    elif found := re.fullmatch(rf"({NAME})\(0\)", left):
        text = re.split(r"[#%]", formula)[0].rstrip()
        file.histories[folded(found[1])] = Declaration(found[1], "history", line, text)
        text = text if text.lstrip().startswith("-") else text.lstrip()
        if text.startswith(" "):
            line.warn("XPPAUT 6.11 reads a negative initial value after a space as 0; delete the space")
            text = "0"
        value = leading_number(text, f"{found[1]}(0)", line)
        file.initial.append(Declaration(found[1], "initial", line, value=value))
    elif found := re.fullmatch(rf"({NAME})\(({NAME}(?:,{NAME})*)\)", left):
        arguments = tuple(folded(found[2]).split(","))
        if len(set(arguments)) < len(arguments):
            raise line.error(f"two arguments of {found[1][:40]} have the same name")
        file.declare(Declaration(found[1], "function", line, formula, arguments=arguments))
    else:
        file.declare(
            Declaration(left.removeprefix("!"), "derived" if left[:1] == "!" else "fixed", line, formula)
        )


def read_statements(lines: list[Line]) -> Statements:
    """Sort the lines by what they declare."""
    file = Statements()
    for line in lines:
        word, rest = line.keyword()
        if line.text.startswith("@"):
            _options(file, line)
        elif word:
            _keyword(file, line, word, rest)
        else:
            _formula(file, line)
    for entry in file.after_comment:
        if folded(entry.name) not in (*file.names, "t"):
            entry.line.warn(f"'#' starts no comment on this line: XPPAUT declares {entry.name[:40]}")
            entry.value = leading_number(entry.formula, entry.name, entry.line)
            file.declare(entry)
    return file
