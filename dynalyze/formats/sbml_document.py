"""SBML text as a libSBML model, once it is known to be safe and to hold only what dynalyze reads."""

import re
from typing import Any
from xml.parsers import expat

from dynalyze.errors import require_extra
from dynalyze.formats.text import error_at
from dynalyze.symbolic.limits import MAX_NESTING, MAX_STATES

_REFUSED = {
    "algebraicRule": "an algebraic rule",
    "listOfSubmodels": "a submodel (the package comp)",
    "listOfObjectives": "flux balance (the package fbc)",
    "listOfQualitativeSpecies": "a logical model (the package qual)",
    "listOfDimensions": "an array (the package arrays)",
    "listOfSpeciesFeatures": "a rule-based species (the package multi)",
    "geometry": "a spatial model (the package spatial)",
}
# These have no bearing on the mathematics, and drawing programs often get them wrong.
_IGNORED = ("notes", "annotation", "listOfLayouts", "listOfGlobalRenderInformation")
_DRAWING_PACKAGES = ("layout", "render")
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")


def _screened(text: str, source: str) -> str:
    """The text without its ignored parts, on the same lines.

    Refuses what libSBML would skip, and what it would not survive: entities and very deep nesting.
    """
    data, parser, siblings = text.encode(errors="replace"), expat.ParserCreate(), [0]
    kept: list[bytes] = []
    position, ignored_depth = 0, 0

    def refuse(cause: str) -> None:
        raise error_at(source, parser.CurrentLineNumber, cause)

    def enter(tag: str, attributes: Any) -> None:
        nonlocal position, ignored_depth
        siblings[-1] += 1
        siblings.append(0)
        if ignored_depth:
            return
        if len(siblings) > 3 * MAX_NESTING:
            refuse(f"elements are nested deeper than the limit of {3 * MAX_NESTING}")
        if siblings[-2] > MAX_STATES:
            refuse(f"a list is longer than the limit of {MAX_STATES}")
        if feature := _REFUSED.get(name := tag.rpartition(":")[2]):
            refuse(f"{feature} is not supported: dynalyze reads ordinary differential equations only")
        if name in _IGNORED:
            kept.append(data[position : parser.CurrentByteIndex])
            position, ignored_depth = parser.CurrentByteIndex, len(siblings)

    def leave(tag: str) -> None:
        nonlocal position, ignored_depth
        if len(siblings) == ignored_depth:
            opening = _TAG.match(data, position)
            is_empty = opening is not None and opening[0].endswith(b"/>")
            end = opening.end() if opening and is_empty else data.index(b">", parser.CurrentByteIndex) + 1
            kept.append(b"\n" * data.count(b"\n", position, end))
            position, ignored_depth = end, 0
        siblings.pop()

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = lambda *_: refuse("an SBML file cannot have a DOCTYPE")
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise error_at(source, error.lineno, f"not valid XML ({expat.ErrorString(error.code)})") from None
    return b"".join([*kept, data[position:]]).decode()


def read_document(text: str, source: str) -> Any:
    """The document, which has a model. It must outlive every use of that model."""
    libsbml = require_extra("libsbml", "sbml")
    # The text is already decoded, whatever encoding it declares.
    declared = re.match(r"\s*<\?xml[^>]*>", text)
    body = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    document = libsbml.readSBMLFromString(_screened('<?xml version="1.0" encoding="UTF-8"?>' + body, source))
    for problem in map(document.getError, range(document.getNumErrors())):
        # An attribute that Level 3 requires is often left out, and has an obvious default.
        is_harmless = "is missing" in problem.getMessage() or problem.getPackage() in _DRAWING_PACKAGES
        if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_harmless:
            raise error_at(source, problem.getLine() or 1, f"not valid SBML ({problem.getShortMessage()})")
    if document.getModel() is None:
        raise error_at(source, 1, "the file holds no SBML model")
    return document
