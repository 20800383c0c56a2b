"""The explorer: one interactive page that needs no server and no network."""

from importlib import resources

from dynalyze.bifurcation.results import Result
from dynalyze.explorer.description import describe
from dynalyze.explorer.page import Page, build_page
from dynalyze.files import PathLike


def to_html(result: Result, path: PathLike | None = None) -> Page:
    """The page of a branch, orbits, a curve or a diagram. It is also written to `path`, if one is given."""
    script = resources.files(__package__) / "solutions.js"
    return build_page(result.model.name, lambda: describe(result), script, path)
