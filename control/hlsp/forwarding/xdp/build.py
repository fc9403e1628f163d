"""Turns C into loaded programs. What bcc compiled is kept, so LLVM runs once for each version."""

import fcntl
import hashlib
import os
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

import hlsp
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.xdp import compiler
from hlsp.forwarding.xdp.bpf import Map, MapSpec, Program, ProgramType

KEEP_FOR = 30 * 24 * 3600

_INSTRUCTION = struct.Struct("=BBhi")  # operation, registers, offset, constant
_LOAD_64, _MAP, _WHOLE_ARRAY = 0x18, 1, 2  # the last two say what is loaded


class Compiled(msgspec.Struct):
    code: dict[str, bytes]
    maps: dict[int, MapSpec]  # by the descriptor that the code names


def dataplane() -> Path:
    """The C sources: in the package once it is installed, and beside it in a checkout."""
    package = Path(hlsp.__file__).parent
    installed = package / "dataplane"
    return installed if installed.is_dir() else package.parents[1] / "dataplane"


class Build:
    def __init__(
        self, file: Path, functions: Mapping[str, ProgramType], definitions: Mapping[str, int]
    ) -> None:
        self._functions = functions
        self._file = file
        self._arguments = [*functions, *(f"-D{name}={n}" for name, n in definitions.items())]
        inputs = [compiler.spliced(file, set()), Path(compiler.__file__).read_text()]
        digest = hashlib.sha256(repr([inputs, self._arguments, os.uname().machine]).encode())
        self._digest = digest.hexdigest()[:16]

    def load(self) -> dict[str, Program]:
        """The programs by name, with new, empty maps."""
        compiled = self._cached()
        tags = {tag for code in compiled.code.values() for tag in _loaded(code, _WHOLE_ARRAY)}
        maps = {}
        for descriptor, spec in compiled.maps.items():
            if (tag := int.from_bytes(spec.name[:4].encode(), "little")) in tags:
                maps[tag] = Map.create(spec.as_one_value())
            else:
                maps[descriptor] = Map.create(spec)
        return {
            name: Program.load(kind, name, _linked(compiled.code[name], maps))
            for name, kind in self._functions.items()
        }

    def _cached(self) -> Compiled:
        folder = Path(os.environ.get("CACHE_DIRECTORY", "/var/cache/hlsp"), "xdp")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = folder.stat()
            if about.st_uid != os.geteuid() or about.st_mode & 0o022:  # others could plant code
                return self._compile()
            file = (folder / self._digest).open("a+b", buffering=0)
        except OSError:
            return self._compile()
        with file:
            fcntl.flock(file, fcntl.LOCK_EX)  # the routers of a lab wait for the first
            file.seek(0)
            stored = file.readall()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return msgspec.msgpack.decode(stored[32:], type=Compiled)
            compiled = self._compile()
            encoded = msgspec.msgpack.encode(compiled)
            with suppress(OSError):  # a full disk costs only time
                file.truncate(0)
                file.write(hashlib.sha256(encoded).digest() + encoded)
                for other in folder.iterdir():
                    if other.stat().st_mtime < time.time() - KEEP_FOR:
                        other.unlink()
            return compiled

    def _compile(self) -> Compiled:
        command = [sys.executable, "-I", compiler.__file__, str(self._file), *self._arguments]
        pipe = subprocess.PIPE
        with (
            tempfile.TemporaryFile("w+") as errors,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors) as child,
        ):
            assert child.stdout is not None
            if not (line := child.stdout.readline()):
                child.wait()
                errors.seek(0)
                raise BackendError(errors.read().strip() or "bcc ended without a word")
            answer = msgspec.json.decode(line)
            return Compiled(
                {name: bytes.fromhex(code) for name, code in answer["code"].items()},
                {int(number): Map.by_id(each).spec for number, each in answer["maps"].items()},
            )


def _loaded(code: bytes, kind: int) -> set[int]:
    instructions = _INSTRUCTION.iter_unpack(code)
    return {n for op, registers, _, n in instructions if op == _LOAD_64 and registers >> 4 == kind}


def _linked(code: bytes, maps: Mapping[int, Map]) -> bytes:
    instructions = []
    for operation, registers, offset, constant in _INSTRUCTION.iter_unpack(code):
        if operation == _LOAD_64 and registers >> 4 in (_MAP, _WHOLE_ARRAY):
            constant = maps[constant].descriptor
        instructions.append(_INSTRUCTION.pack(operation, registers, offset, constant))
    return b"".join(instructions)
