"""Flags made from a function's signature, annotations and docstring, so the two cannot differ."""

import argparse
import ast
import inspect
import re
import shlex
import types
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NoReturn, Union, get_args, get_origin

import pandas as pd

from bayespen.data.files.reading import read_table
from bayespen.data.table.roles import Default
from bayespen.errors import listing, suggestion
from bayespen.hazard.disease import Disease
from bayespen.inference.published import Published

_ALIASES = {"random_seed": ["--seed"], "diseases": ["--disease"]}
# Of these keywords, only part can be typed in a shell, or their annotations say too little.
_ANNOTATIONS = {"priors": Literal["default", "flat"], "random_seed": int, "ages": list[float]}
# A number, or NAME=VALUE, where the name of a file could stand instead.
_INLINE = re.compile(r"[-+\d.eE]+|[^/\\]*=.*")
_HELP = {
    "priors": '"default" or "flat". Without the flag, nuts takes the first and map the second.',
    "random_seed": "A whole number that makes the result repeatable.",
    "na_values": "Codes that mean missing, such as 999 -9, or by column: age=999.",
    "progressbar": "Show progress in a terminal.",
    "starts": "How many starting points to try. All but the first are random.",
    "ages": "The ages in the table, such as 60 70 80. By default, round ages in the follow-up.",
    "at": "Covariates to fix, such as sex=F. Several values give a curve each: prs=-1,0,1.",
    "diseases": "One of several diseases, with the keywords of bp.Disease, such as "
    "ovary:age=age_oc,affected=oc,sex=F,population=rates.csv. Repeat the flag for each.",
    "codes": "What a column's values mean, such as status:1=0,2=1.",
}


class Parser(argparse.ArgumentParser):
    """A parser that says what is wrong in one message, and never guesses at a flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            close = suggestion(unknown[0].partition("=")[0], self._option_string_actions)
            self.error(f"{unknown[0]!r} is not expected here.{close}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        end = "" if message.endswith((".", "?")) else "."
        self.exit(2, f"error: {message}{end} See '{self.prog} --help'.\n")


@dataclass(frozen=True)
class Keyword:
    """One keyword of a function, and how it is typed in a shell."""

    name: str
    kinds: tuple[Any, ...]
    default: Any
    help: str

    @property
    def names_column(self) -> bool:
        return isinstance(self.default, Default)

    def add_to(self, group: Any, note: str = "") -> None:
        """Add the flag. It appears among the parsed options only if it was given."""
        names = [flag(self.name), *_ALIASES.get(self.name, [])]
        required = self.default is inspect.Parameter.empty
        if not required and isinstance(self.default, str | int | float) and not self.names_column:
            note = f"{note}; " * bool(note) + f"default: {self.default}"
        text = (self.help + f" [{note}]" * bool(note)).replace("%", "%%")
        options: dict[str, Any] = {"help": text, "default": argparse.SUPPRESS, "required": required}
        if set(self.kinds) <= {bool, None}:
            options["action"] = argparse.BooleanOptionalAction
        else:
            column = self.names_column or self.name == "weights"
            options["metavar"] = "COLUMN" if column else self._metavar()
            if Sequence in map(_origin, self.kinds):
                options |= {"nargs": "+", "action": "extend"}
            elif Mapping in map(_origin, self.kinds):
                options["action"] = "append"
        group.add_argument(*names, dest=self.name, **options)

    def value(self, given: bool | str | list[str]) -> Any:
        """What was typed, as the first of the keyword's types that it can be."""
        if isinstance(given, bool):
            return given
        words = [given] if isinstance(given, str) else given
        origins = set(map(_origin, self.kinds))
        # Repeats add to a list or to NAME=VALUE pairs. Of single values, the last one counts.
        if Sequence not in origins:
            words = [word for word in words if "=" in word] if "=" in words[-1] else words[-1:]
        text = " ".join(words)
        if text.lower() == "none" and None in self.kinds and "none" not in self._choices():
            return None
        if (item := self._item_class) is not None:
            return _objects(item, words, flag(self.name))
        if text.startswith(("{", "[")) and not isinstance(given, str):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                return ast.literal_eval(text)
        if pd.DataFrame in self.kinds and text not in self._choices():
            inline = origins & {float, Mapping}
            if not inline or Path(text).expanduser().is_file() or not _INLINE.fullmatch(text):
                return read_table(text)
        if Published in self.kinds and re.search(r"\binterval=", text):
            return _objects(Published, [f"it:{text}"], flag(self.name))["it"]
        for kind in sorted(self.kinds, key=lambda kind: _order(kind, text)):
            with suppress(ValueError):
                return _converted(kind, words, self.name)
        close = suggestion(text, self._choices())
        raise ValueError(f"{flag(self.name)} takes {self._expected()}, not {text!r}.{close}")

    @property
    def _item_class(self) -> Any:
        """The class of the values, if the keyword takes a mapping to objects such as diseases."""
        values = (
            get_args(kind)[-1] for kind in self.kinds if _origin(kind) is Mapping and get_args(kind)
        )
        return next(filter(is_dataclass, values), None)

    def _choices(self) -> list[str]:
        literals = (kind for kind in self.kinds if _origin(kind) is Literal)
        return [str(choice) for kind in literals for choice in get_args(kind)]

    def _expected(self) -> str:
        words = {
            int: "a whole number",
            float: "a number",
            Sequence: "a list",
            Mapping: "NAME=VALUE",
        }
        kinds = [words[origin] for origin in map(_origin, self.kinds) if origin in words]
        return " or ".join(filter(None, [listing(self._choices()), *kinds]))

    def _metavar(self) -> str:
        names = {int: "N", float: "X", pd.DataFrame: "FILE", Mapping: "NAME=VALUE"}
        if self.name == "codes":
            return "COLUMN:CODE=MEANING,..."
        if self._item_class is not None:
            return "NAME:KEYWORD=VALUE,..."
        shown = [names.get(_origin(kind), "VALUE") for kind in self.kinds if kind is not None]
        if self._choices():
            return "{" + ",".join(self._choices() + [n for n in shown if n != "VALUE"]) + "}"
        return shown[0] if len(shown) == 1 else "VALUE"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def keywords_of(function: Callable[..., Any], skip: Collection[str] = ()) -> dict[str, Keyword]:
    """The keywords of a function, or of a class's constructor."""
    return {name: keyword for name, keyword in _keywords(function).items() if name not in skip}


@cache
def _keywords(function: Callable[..., Any]) -> dict[str, Keyword]:
    described = dict(_described(inspect.getdoc(function) or ""))
    # Some of Disease's annotations are quoted, to spare its module an import.
    names = {"Literal": Literal, "Mapping": Mapping, "Published": Published, "pd": pd}
    signature = inspect.signature(function, locals=names, eval_str=function is Disease)
    return {
        name: Keyword(
            name,
            tuple(_members(_ANNOTATIONS.get(name, parameter.annotation))),
            None if name in ("priors", "ages") else parameter.default,
            _HELP.get(name, described.get(name, "")),
        )
        for name, parameter in signature.parameters.items()
        if name != "self" and parameter.kind is not parameter.VAR_KEYWORD
    }


def given_values(options: argparse.Namespace, keywords: Mapping[str, Keyword]) -> dict[str, Any]:
    """The arguments for those of `keywords` whose flags were given."""
    given = {name: typed for name, typed in vars(options).items() if name in keywords}
    return {name: keywords[name].value(typed) for name, typed in given.items()}


def summary_of(item: object) -> str:
    """The first paragraph of a docstring."""
    return " ".join((inspect.getdoc(item) or "").partition("\n\n")[0].split()).replace("`", "")


def in_flags(message: str, names: Collection[str]) -> str:
    """Reword a message's advice, such as `missing="drop"`, for someone in a shell."""
    if not names:
        return message
    value = r"""\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\]]*\]|"[^"]*"|'[^']*'|-?\w+(?:\.\d+)?|\.\.\.|"""

    def as_flag(found: re.Match[str]) -> str:
        name, typed = found.groups()
        if typed in ("True", "False"):
            return flag(name if typed == "True" else f"no_{name}")
        if typed.startswith(("{", "[")):
            typed = shlex.quote(typed if '"' in typed else typed.replace("'", '"'))
        elif re.fullmatch(r"""["'][\w.]+["']""", typed):
            typed = typed[1:-1]
        return f"{flag(name)} {'none' if typed == 'None' else typed}".rstrip()

    return re.sub(rf"(?<![\w'\"(-])({'|'.join(names)})=({value})", as_flag, message)


def _described(docstring: str) -> Iterator[tuple[str, str]]:
    section = re.split(r"\n\w+\n-+\n", docstring.partition("Parameters\n----------\n")[2])[0]
    for names, text in re.findall(r"^(\S.*)\n((?:    .*\n?)+)", section, re.MULTILINE):
        for name in names.partition(" :")[0].split(","):
            yield name.strip(), " ".join(text.split()).replace("`", "")


def _members(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) in (Union, types.UnionType):
        for member in get_args(annotation):
            yield from _members(member)
    else:
        yield None if annotation is type(None) else annotation


def _origin(kind: Any) -> Any:
    origin = get_origin(kind) or kind
    return {list: Sequence, tuple: Sequence, dict: Mapping}.get(origin, origin)


def _order(kind: Any, text: str) -> int:
    """Which type to try first: the narrowest, except that a comma or = speaks for a container."""
    order = [Literal, int, float, Mapping, *([Sequence, str] if "," in text else [str, Sequence])]
    return order.index(_origin(kind)) if _origin(kind) in order else len(order)


def _converted(kind: Any, words: list[str], name: str) -> Any:
    origin = _origin(kind)
    items = [item.strip() for word in words for item in word.split(",") if item.strip()]
    if origin is Mapping:
        as_text = get_args(kind)[1:] == (str,)
        return _codes(words) if name == "codes" else _pairs(items, str if as_text else _scalar)
    if origin is Sequence:
        element = next(iter(get_args(kind)), Any)
        return [element(item) if element in (int, float, str) else _scalar(item) for item in items]
    (text,) = words
    if origin is Literal:
        (choice,) = (choice for choice in get_args(kind) if str(choice) == text)
        return choice
    if origin in (None, pd.DataFrame, Published):
        raise ValueError(text)
    return origin(text) if origin in (int, float, str) else _scalar(text)


def _pairs(items: list[str], convert: Callable[[str], Any]) -> dict[str, Any]:
    """`a=1 b=x` as a dict. A name that is repeated, or has further values, gets a list."""
    found: dict[str, list[Any]] = {}
    name = None
    for item in items:
        name, value = item.split("=", 1) if "=" in item or name is None else (name, item)
        found.setdefault(name, []).append(convert(value))
    return {name: values[0] if len(values) == 1 else values for name, values in found.items()}


def _codes(words: list[str]) -> dict[str, dict[Any, Any]]:
    codes: dict[str, dict[Any, Any]] = {}
    for word in words:
        column, pairs = word.split(":", 1)
        meanings = _pairs(pairs.split(","), _scalar)
        codes.setdefault(column, {}).update({_scalar(code): meanings[code] for code in meanings})
    return codes


def _objects(item_class: Any, words: list[str], typed_as: str) -> dict[str, Any]:
    """`ovary:age=a,sex=F` as `{"ovary": Disease(age="a", sex="F")}`. A name may be continued."""
    keywords = keywords_of(item_class)
    found: dict[str, dict[str, Any]] = {}
    for word in words:
        # A name can hold colons, as carrier:sex does, and a value can hold commas.
        parts = re.fullmatch(r"([^=]+):([\w-]+=.*)", word)
        key = ""
        for item in parts[2].split(",") if parts else [word]:
            start, equals, text = item.strip().partition("=")
            if parts and equals and start.replace("-", "_") in keywords:
                key = start.replace("-", "_")
                found.setdefault(parts[1], {})[key] = text
            elif parts and key and (not equals or Mapping in map(_origin, keywords[key].kinds)):
                found[parts[1]][key] += f",{item}"
            else:
                raise ValueError(
                    f"{typed_as} takes NAME:KEYWORD=VALUE,..., not {word!r}."
                    f"{suggestion(start, keywords)} The keywords are {listing(keywords, 20)}."
                )
    for name, typed in found.items():
        for key in keywords.keys() - typed.keys():
            if keywords[key].default is inspect.Parameter.empty:
                raise ValueError(f"{typed_as} {name} needs {key}=...")
    return {
        name: item_class(**{key: keywords[key].value(text) for key, text in typed.items()})
        for name, typed in found.items()
    }


def _scalar(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text
