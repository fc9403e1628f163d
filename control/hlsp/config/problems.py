"""Turns pydantic's errors into lines such as `lsp "U16": bandwith: unknown key; did you mean…`.

No line is built from the value that was refused, since it may be a password.
"""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hlsp.text import printable

Location = Sequence[int | str]

_CAUSES = {
    "missing": "is missing",
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "set_type": "should be a list",
    "frozen_set_type": "should be a list",
    "string_type": "should be text, in quotes",
    "path_type": "should be a path, in quotes",
    "bool_type": "should be true or false",
    "bool_parsing": "should be true or false",
    "int_type": "should be a whole number, without quotes",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_type": "should be a number",
    "float_parsing": "should be a number",
    "too_long": "has {actual_length} items, and the most is {max_length}",
    "too_short": "has {actual_length} items, and the least is {min_length}",
    "value_error": "{error}",
}


def describe(
    error: ValidationError, tables: Mapping[str, Any], model: type[BaseModel]
) -> list[str]:
    found = error.errors(include_url=False)
    # pydantic leaves out an item that it refused, and may then find its list too short.
    wrong = {problem["loc"][:depth] for problem in found for depth in range(len(problem["loc"]))}
    lines = (
        ": ".join([*_place(problem, tables), _cause(problem, model)])
        for problem in found
        if not (problem["type"] == "too_short" and problem["loc"] in wrong)
    )
    return [printable(line) for line in dict.fromkeys(lines)]


def _place(problem: ErrorDetails, value: Any) -> list[str]:
    """The keys down to the problem. An item goes by its name, or else by its number from 1."""
    words: list[str] = []
    for step in problem["loc"]:
        if isinstance(step, int) and isinstance(value, list) and words:
            value = value[step]
            name = value.get("name") if isinstance(value, dict) else None
            words[-1] += f' "{name}"' if isinstance(name, str) else f" #{step + 1}"
        elif isinstance(value, Mapping) and step in value:
            value = value[step]
            words.append(str(step))
    if problem["type"] == "missing":
        words.append(str(problem["loc"][-1]))
    return words


def _cause(problem: ErrorDetails, model: type[BaseModel]) -> str:
    kind = problem["type"]
    if kind == "extra_forbidden":
        return _unknown_key(problem["loc"], model)
    if kind in ("tuple_type", "list_type") and isinstance(problem["input"], dict):
        return f"should be a list of tables; write [[{problem['loc'][-1]}]]"
    if kind == "literal_error" and problem["input"] == problem["ctx"]["expected"]:
        return f"should be {problem['input']}, without quotes"
    if kind in _CAUSES:
        return _CAUSES[kind].format_map(problem.get("ctx", {}))
    return problem["msg"].removeprefix("Input ")


def _unknown_key(location: Location, root: type[BaseModel]) -> str:
    *path, key = location
    sections = [root]
    for step in path:
        inner = [section for outer in sections for section in _sections_at(outer, step)]
        sections = inner or sections  # an index, or the name of a union's member
    known = [name for section in sections for name in _keys(section)]
    word = str(key).lower().replace("-", "_")
    if word not in known and word in _keys(root):
        return "unknown key here; it belongs at the top of the file, before any [section]"
    if close := get_close_matches(word, known, n=1):
        return f'unknown key; did you mean "{close[0]}"?'
    return f"unknown key; the keys here are {', '.join(known)}"


def _keys(section: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in section.model_fields.items()}


def _sections_at(section: type[BaseModel], key: int | str) -> Iterator[type[BaseModel]]:
    pending = [_keys(section).get(str(key))]
    while pending:
        annotation = pending.pop()
        if members := get_args(annotation):
            pending += members
        elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
            yield annotation
