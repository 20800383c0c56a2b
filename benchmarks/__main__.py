"""`python -m benchmarks [--markdown] [MODULE ...]`: every row, or those of the modules named."""

import argparse
import importlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path

from benchmarks.measure import HEADINGS
from dynalyze.tables import Table


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    name = match[1] if (match := re.search(r"model name\s*: (.*)", text)) else platform.machine()
    vectors = [label for flag, label in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in text]
    versions = [f"{package} {importlib.metadata.version(package)}" for package in ("numpy", "llvmlite")]
    system = f"{platform.system()}, Python {platform.python_version()}"
    return ", ".join([name, f"{os.cpu_count()} cores", *vectors[:1], system, *versions])


def markdown(table: Table) -> str:
    lines = [table.headings, ["---"] * len(table.headings), *table.rows]
    return "\n".join([f"### {table.title}", "", *(f"| {' | '.join(line)} |" for line in lines)])


def main() -> int:
    """Returns 1 if a result disagrees with its peer's."""
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    modules = [file.stem for file in files if "\ndef rows(" in file.read_text(encoding="utf-8")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="dynalyze beside its peers.")
    parser.add_argument("names", nargs="*", metavar="MODULE", help=f"any of {', '.join(modules)}")
    parser.add_argument("--markdown", action="store_true", help="print the tables as Markdown")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in modules]:
        parser.error(f"unknown module {unknown[0]!r}; choose from {', '.join(modules)}")
    # One core for each side. This must come before NumPy is imported.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(f"{hardware()}.\nMedians, with the least and the most. Ratio: the peer's figure over ours.")
    has_failed = False
    for name in options.names or modules:
        rows = importlib.import_module(f"benchmarks.{name}").rows()
        table = Table(name, HEADINGS, [row.cells() for row in rows])
        print(f"\n{markdown(table) if options.markdown else table}", flush=True)
        has_failed |= any("FAILED" in row.check for row in rows)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
