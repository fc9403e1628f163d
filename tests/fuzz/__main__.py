"""Runs one target under atheris: python -m tests.fuzz TARGET FOLDER [libFuzzer's flags]."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["hlsp"]):
    from tests.fuzz.targets import TARGETS

if len(sys.argv) < 3:
    print(*TARGETS)
    sys.exit()
name, folder, *flags = sys.argv[1:]
if name not in TARGETS:
    sys.exit(f"there is no target {name!r}; the targets are {', '.join(TARGETS)}")
corpus = Path(folder, name)
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(TARGETS[name].seeds()):
    (corpus / f"seed-{number}").write_bytes(seed)
atheris.Setup([name, f"-artifact_prefix={corpus}-", *flags, str(corpus)], TARGETS[name].run)
atheris.Fuzz()
