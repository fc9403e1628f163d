"""Reads configuration and topology files as people save them, and says what is wrong in them."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hlsp.config.problems import describe
from hlsp.errors import HlspError

MAX_SIZE = 16 << 20  # about 100,000 LSPs
MAX_SIZE_VARIABLE = "HLSP_MAX_FILE_SIZE"
MAX_PROBLEMS = 20

_MARKS = (  # UTF-32's marks come first, since one begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Model = TypeVar("Model", bound=BaseModel)


class ConfigError(HlspError):
    """A file is wrong. Each line of the message gives the file, the key and the cause."""

    kind = "config"  # the command line exits with 2


def load(path: Path, model: type[Model]) -> Model:
    return validate(read(path), model, str(path), path.absolute().parent)


def read(path: Path) -> dict[str, Any]:
    """The file's tables, not yet validated."""
    limit = _size_limit()
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    if len(content) > limit:
        raise ConfigError(f"{path}: is larger than {limit} bytes; {MAX_SIZE_VARIABLE} raises that")
    return parse(_decode(content, str(path)), str(path))


def parse(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{source}: is nested too deeply") from None
    except ValueError as error:  # it names the line, and never quotes it: it may hold a key
        hint = _look_alike(text, str(error))
        raise ConfigError(f"{source}: is not valid TOML: {error}{hint}") from None


def validate(
    tables: Mapping[str, Any], model: type[Model], source: str, directory: Path = Path()
) -> Model:
    try:
        return model.model_validate(tables, context={"directory": directory})
    except ValidationError as error:
        problems = describe(error, tables, model)
    if len(problems) > MAX_PROBLEMS:
        problems[MAX_PROBLEMS:] = [f"and {len(problems) - MAX_PROBLEMS} more problems"]
    raise ConfigError("\n".join(f"{source}: {problem}" for problem in problems))


def _look_alike(text: str, message: str) -> str:
    """Name a character at the fault that passes for a space or a quote, as pasting brings in."""
    if place := re.search(r"line (\d+), column (\d+)", message):
        char = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not char.isascii():
            return f"; that is a {unicodedata.name(char, 'control character').lower()}"
    return ""


def _size_limit() -> int:
    text = os.environ.get(MAX_SIZE_VARIABLE, str(MAX_SIZE))
    if not text.isdecimal():
        raise ConfigError(f"{MAX_SIZE_VARIABLE}: {text!r} is not a number of bytes")
    return int(text)


def _decode(content: bytes, source: str) -> str:
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{source}: line {line} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # TOML starts with an ASCII character, so an early zero byte is UTF-16 without its mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 0, 2), "utf-8")
