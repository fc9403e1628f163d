"""Compiles a BPF program with bcc, in a process of its own.

bcc holds 70 MB for as long as its process lives, so the daemon runs this file as a script. It
imports nothing from hlsp, in order to start quickly.

    compiler.py FILE FUNCTION... -DNAME=VALUE...

prints JSON: each function's instructions, and the maps that they name by descriptor.
"""

import importlib.util
import json
import os
import re
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

_LOCAL_INCLUDE = re.compile(r'#include "(.+)"')

# bcc reads these from the running kernel's headers, of which a network program needs nothing.
_STAND_INS = {
    "linux/kconfig.h": """
        #include <linux/types.h>
        #define CONFIG_BPF_SYSCALL 1
        typedef __u8 u8; typedef __u16 u16; typedef __u32 u32; typedef __u64 u64;
        typedef __s8 s8; typedef __s16 s16; typedef __s32 s32; typedef __s64 s64;
        typedef _Bool bool; enum { false, true };
        typedef unsigned long size_t; typedef unsigned long uintptr_t;
        #define NULL ((void *)0)
    """,
    "uapi/linux/bpf.h": "",
    "uapi/linux/if_packet.h": "",
    "linux/log2.h": "",
    "asm/page.h": "",
}


def bcc_location() -> Path | None:
    """Where the distribution keeps bcc, which a virtual environment does not see."""
    folders = [Path("/usr/lib/python3/dist-packages"), *Path("/usr").glob("lib*/python3*/site-*")]
    folders += map(Path, sys.path)
    # The `bcc` on PyPI is another project, and has no libbcc.py.
    return next((each / "bcc" for each in folders if (each / "bcc/libbcc.py").exists()), None)


def spliced(file: Path, seen: set[Path]) -> str:
    """The file with its own headers written out, as bcc rewrites table calls only in one file."""
    if file in seen:
        return ""
    seen.add(file)
    lines = [f'#line 1 "{file.name}"']
    for number, line in enumerate(file.read_text().splitlines(), 1):
        if include := _LOCAL_INCLUDE.fullmatch(line):
            lines += spliced(file.with_name(include[1]), seen), f'#line {number + 1} "{file.name}"'
        else:
            lines.append("" if line == "#pragma once" else line)
    return "\n".join(lines) + "\n"


def _import_bcc() -> Any:
    location = bcc_location()
    spec = location and importlib.util.spec_from_file_location("bcc", location / "__init__.py")
    if not spec or not spec.loader:
        sys.exit("bcc is missing: install python3-bpfcc (not the `bcc` on PyPI)")
    bcc = sys.modules["bcc"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(bcc)
    return bcc


def _compile(bcc: Any, file: Path, definitions: list[str]) -> Any:
    if not Path("/usr/include/linux/ip.h").exists():
        sys.exit("/usr/include/linux is missing: install linux-libc-dev")
    multiarch = sysconfig.get_config_var("MULTIARCH") or ""
    flags = [*definitions, f"-I/usr/include/{multiarch}", "-I/usr/include"]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in _STAND_INS.items():
            header = Path(folder, "include", name)
            header.parent.mkdir(parents=True, exist_ok=True)
            header.write_text(text)
        os.environ["BCC_KERNEL_SOURCE"] = folder
        return bcc.BPF(text=spliced(file, set()).encode(), cflags=flags)


def _maps() -> dict[int, int]:
    """The ID of each map that this process holds, by its descriptor."""
    found = {}
    for file in list(Path("/proc/self/fdinfo").iterdir()):
        if file.exists() and (match := re.search(r"map_id:\s*(\d+)", file.read_text())):
            found[int(file.name)] = int(match[1])
    return found


def main(file: str, *arguments: str) -> None:
    bcc = _import_bcc()
    try:
        module = _compile(bcc, Path(file), [each for each in arguments if each.startswith("-D")])
    except Exception:  # bcc raises nothing narrower, and has printed the cause
        sys.exit(f"bcc could not compile {file}, or could not make its tables")
    code = {name: module.dump_func(name).hex() for name in arguments if not name.startswith("-D")}
    print(json.dumps({"code": code, "maps": _maps()}), flush=True)
    sys.stdin.read()  # the maps last while the daemon looks at them
    os._exit(0)  # LLVM takes a while to tidy up


if __name__ == "__main__":
    main(*sys.argv[1:])
