"""The API reference, from the signatures and docstrings of everything that is public."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import griffe

import bayespen as bp
from bayespen.data.table.roles import Default
from bayespen.results.fit import Fit
from bayespen.results.study import Study

# The options that most people set. With `data`, they come first among a model's arguments.
_USUAL = {"allele_frequency", "ascertainment", "population", "formula", "hazard_ratio", "baseline"}
_USUAL |= {"regression", "law", "pi", "bandwidth", "prevalent", "lifetime_risk"}
_UNTIDY = {"missing", "na_values", "codes", "age_rounding"}
_GROUPS = ("Start here", "Columns", "Further options", "Untidy data")


def reference_pages() -> dict[str, str]:
    """Markdown by path: a page for each model, one for fits, and one for all else."""
    public = {name: getattr(bp, name) for name in bp.__all__}
    models = {name: item for name, item in public.items() if hasattr(item, "fit_reference")}
    pages = {f"reference/{name}.md": [*_model(model)] for name, model in models.items()}
    pages["reference/fit.md"] = list(_class(Fit, "A fit", "fit", 1))
    others = ["# Functions and other classes"]
    for name in sorted(public.keys() - models.keys(), key=lambda name: (name[0].isupper(), name)):
        item = public[name]
        is_class = inspect.isclass(item)
        others += (
            _class(item, f"bp.{name}", name.lower(), 2)
            if is_class
            else _function(item, "bp", name, 2)
        )
    pages["reference/functions.md"] = [*others, *_class(Study, "A simulated study", "study", 2)]
    return {path: "\n\n".join(blocks) + "\n" for path, blocks in pages.items()}


def _model(model: Any) -> Iterator[str]:
    yield from _class(model, f"bp.{model.__name__}", "model", 1, grouped=True)
    if model._fit_class is not Fit:
        title = "Its fit"
        yield from _class(model._fit_class, title, "fit", 2, known=Fit)
    yield "All fits share [these tables, plots and files](fit.md)."


def _class(
    item: type, title: str, instance: str, level: int, grouped: bool = False, known: type = object
) -> Iterator[str]:
    yield f"{'#' * level} {title}"
    yield from _docstring(item, grouped)
    members = inspect.getmembers(item, inspect.isfunction)
    for name, method in sorted(members, key=lambda pair: not pair[0].startswith(("fit_", "risk"))):
        if not name.startswith("_") and method is not getattr(known, name, None):
            yield from _function(method, instance, name, level + 1)


def _function(function: Any, owner: str, name: str, level: int) -> Iterator[str]:
    signature = inspect.signature(function)
    shown = [
        argument.replace(annotation=argument.empty) for argument in signature.parameters.values()
    ]
    bare = signature.replace(parameters=shown[owner != "bp" :], return_annotation=signature.empty)
    yield f"{'#' * level} {owner}.{name}"
    yield f"```python\n{owner}.{name}{bare}\n```"
    yield from _docstring(function)


def _docstring(item: Any, grouped: bool = False) -> Iterator[str]:
    text = re.sub(r"``(.+?)``", r"`\1`", inspect.getdoc(item) or "")
    for section in griffe.Docstring(text).parse("numpy", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind == "examples":
            yield from (
                f"```pycon\n{part}\n```" if ">>>" in part else part for _, part in section.value
            )
        elif kind == "parameters":
            yield from _arguments(item, section.value, grouped)
        elif kind == "admonition":
            yield f"**{section.title}.** {section.value.description}"
        else:
            for entry in section.value:
                subject = getattr(entry, "name", "") or entry.annotation
                lead = "" if kind == "attributes" else f"**{kind.capitalize()}** "
                yield f"{lead}`{subject}`: {entry.description}"


def _arguments(item: Any, described: list[Any], grouped: bool) -> Iterator[str]:
    """A table of arguments, or one for each group."""
    signature = inspect.signature(item).parameters
    rows: dict[str, list[str]] = {group: [] for group in (*_GROUPS, "")}
    for entry in described:
        argument = signature.get(entry.name.lstrip("*"))
        if argument is None:
            raise ValueError(f"{item.__name__} describes {entry.name!r}, which it does not take.")
        default = "" if argument.default is argument.empty else f"`{argument.default!r}`"
        meaning = " ".join(entry.description.split()).removeprefix("Column: ").replace("|", r"\|")
        row = f"| `{entry.name}` | {default} | {meaning[:1].upper()}{meaning[1:]} |"
        rows[_group(argument) if grouped else ""].append(row)
    for group, lines in rows.items():
        if lines:
            yield f"## {group}" if group else ""
            yield "\n".join(["| Argument | Default | Meaning |", "|---|---|---|", *lines])


def _group(argument: inspect.Parameter) -> str:
    start, columns, further, untidy = _GROUPS
    if argument.name == "data" or argument.name in _USUAL:
        return start
    if isinstance(argument.default, Default) or argument.name == "weights":
        return columns
    return untidy if argument.name in _UNTIDY else further
