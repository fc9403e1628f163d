"""BPF maps and programs, through bcc's loader and the libbpf beneath it, without bcc's LLVM."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import struct
import weakref
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cache

from msgspec import Struct
from msgspec.structs import replace

from hlsp.forwarding.backend import BackendError

BPF_F_XDP_HAS_FRAGS = 1 << 5
LOG_SIZE = 1 << 24
BATCH = 4096
MOST_MAPS = 64

_MAP_INFO = struct.Struct("=I4xIIII16s")
_PROGRAM_INFO = struct.Struct("=4xI44xIQ16s")  # ID, how many maps, where their IDs go, name
# size, data in and out, their sizes, context and its size, verdict, repeats, duration
_TEST_RUN = struct.Struct("=QQQIIQ8xI4xIiI4x")
_ON_SAMPLE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)


class ProgramType(IntEnum):
    TC = 3
    XDP = 6


class MapSpec(Struct, frozen=True):
    name: str
    kind: int
    key_size: int
    value_size: int
    capacity: int
    flags: int

    def as_one_value(self) -> MapSpec:
        return replace(self, value_size=self.value_size * self.capacity, capacity=1)


@cache
def library() -> ctypes.CDLL:
    try:
        loaded = ctypes.CDLL("libbcc_bpf.so.0", use_errno=True)
    except OSError:
        raise BackendError(
            "bcc is missing: install python3-bpfcc (not the `bcc` on PyPI), as scripts/setup does"
        ) from None
    loaded.ring_buffer__new.restype = ctypes.c_void_p
    return loaded


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


class _Object:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = _checked(descriptor)
        weakref.finalize(self, os.close, descriptor)

    def _info(self, asked: bytes) -> bytes:
        info, size = ctypes.create_string_buffer(asked, len(asked)), ctypes.c_uint32(len(asked))
        _checked(library().bpf_obj_get_info(self.descriptor, info, ctypes.byref(size)))
        return info.raw


class Map(_Object):
    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor)
        *numbers, name = _MAP_INFO.unpack(self._info(bytes(_MAP_INFO.size)))
        self.spec = MapSpec(name.rstrip(b"\0").decode(), *numbers)
        self._update = library().bpf_update_elem

    @classmethod
    def create(cls, spec: MapSpec) -> Map:
        sizes = spec.key_size, spec.value_size, spec.capacity
        return cls(library().bcc_create_map(spec.kind, spec.name.encode(), *sizes, spec.flags))

    @classmethod
    def by_id(cls, identifier: int) -> Map:
        return cls(library().bpf_map_get_fd_by_id(identifier))

    def memory(self) -> memoryview:
        """An array's values, shared with the kernel."""
        assert self.spec.value_size % 8 == 0, "the kernel would pad each value"
        return memoryview(mmap.mmap(self.descriptor, self.spec.value_size * self.spec.capacity))

    def get(self, key: bytes, copies: int = 1) -> bytes | None:
        """A per-CPU map gives a copy of the value for each possible CPU."""
        value = ctypes.create_string_buffer(self.spec.value_size * copies)
        return None if library().bpf_lookup_elem(self.descriptor, key, value) else value.raw

    def put(self, key: bytes, value: bytes) -> None:
        _checked(self._update(self.descriptor, key, value, _ANY))

    def delete(self, key: bytes) -> None:
        library().bpf_delete_elem(self.descriptor, key)  # one that is absent is as wanted

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        pair = self.spec.key_size, self.spec.value_size
        keys, values = (ctypes.create_string_buffer(size * BATCH) for size in pair)
        cursor, start = ctypes.create_string_buffer(max(pair[0], 8)), None
        while True:
            count = ctypes.c_uint32(BATCH)
            arguments = start, cursor, keys, values, ctypes.byref(count)
            result = library().bpf_lookup_batch(self.descriptor, *arguments)
            if result and ctypes.get_errno() != errno.ENOENT:
                _checked(result)
            yield from zip(
                _pieces(keys.raw, pair[0], count.value),
                _pieces(values.raw, pair[1], count.value),
                strict=True,
            )
            if result:
                return
            start = cursor


_ANY = ctypes.c_uint64(0)


def _pieces(data: bytes, size: int, count: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, size * count, size)]


class Ring:
    """Reads a ring buffer, whose map's descriptor is readable while it holds samples."""

    def __init__(self, ring: Map) -> None:
        self._samples: list[bytes] = []
        self._limit = 0
        self._callback: Callable[..., int] = _ON_SAMPLE(self._take)
        reader = library().ring_buffer__new(ring.descriptor, self._callback, None, None)
        _checked(0 if reader else -1)
        self._reader = ctypes.c_void_p(reader)

    def read(self, limit: int) -> list[bytes]:
        self._samples, self._limit = [], limit
        library().ring_buffer__consume(self._reader)
        return self._samples

    def close(self) -> None:
        library().ring_buffer__free(self._reader)

    def _take(self, _: int, data: int, size: int) -> int:
        self._samples.append(ctypes.string_at(data, size))
        return 0 if len(self._samples) < self._limit else -1


class TestRun(Struct, frozen=True):
    verdict: int
    frame: bytes
    nanoseconds: int  # for each repeat


class Program(_Object):
    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor)
        identifiers = (ctypes.c_uint32 * MOST_MAPS)()
        asked = _PROGRAM_INFO.pack(0, MOST_MAPS, ctypes.addressof(identifiers), b"")
        self.id, count, _, name = _PROGRAM_INFO.unpack(self._info(asked))
        self.name: str = name.rstrip(b"\0").decode()
        self._map_ids: list[int] = identifiers[:count]

    @classmethod
    def load(cls, kind: ProgramType, name: str, code: bytes) -> Program:
        flags = BPF_F_XDP_HAS_FRAGS if kind is ProgramType.XDP else 0
        options = ctypes.create_string_buffer(struct.pack("=Q12xI", 24, flags), 256)
        log = (ctypes.c_char * LOG_SIZE).from_buffer(mmap.mmap(-1, LOG_SIZE))  # filled on failure
        program = kind, name.encode(), b"", code
        descriptor = library().bcc_prog_load_xattr(*program, options, len(code), log, LOG_SIZE, 1)
        if descriptor < 0:
            cause = os.strerror(ctypes.get_errno())
            last_words = "\n".join(log.value.decode(errors="replace").splitlines()[-12:])
            raise BackendError(
                f"the kernel refused {name} ({cause}); hlsp needs Linux 6.1 or later\n{last_words}"
            )
        return cls(descriptor)

    @classmethod
    def by_id(cls, identifier: int) -> Program:
        return cls(library().bpf_prog_get_fd_by_id(identifier))

    def maps(self) -> dict[str, Map]:
        return {each.spec.name: each for each in map(Map.by_id, self._map_ids)}

    def test_run(self, frame: bytes, interface: int, repeat: int = 1) -> TestRun:
        """BPF_PROG_TEST_RUN of an XDP program. Each repeat gets the frame as the last left it."""
        arriving = ctypes.create_string_buffer(frame, len(frame))
        leaving = ctypes.create_string_buffer(len(frame) + 256)
        context = (ctypes.c_uint32 * 6)(0, len(frame), 0, interface)  # struct xdp_md
        data = ctypes.addressof(arriving), ctypes.addressof(leaving), len(arriving), len(leaving)
        about = ctypes.addressof(context), ctypes.sizeof(context)
        packed = _TEST_RUN.pack(_TEST_RUN.size, *data, *about, 0, repeat, 0)
        options = ctypes.create_string_buffer(packed, len(packed))
        _checked(library().bpf_prog_test_run_opts(self.descriptor, options))
        *_, size, _, _, verdict, _, duration = _TEST_RUN.unpack(options.raw)
        return TestRun(verdict, leaving.raw[:size], duration)
