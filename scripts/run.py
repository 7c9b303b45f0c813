"""Run a command in the project's own environment, and first set that up if it is missing or out of date.

    python3 scripts/run.py mlis estimate lotka_volterra
    python3 scripts/run.py pytest

It needs only Python 3.11 or later. The environment is .venv, beside pyproject.toml.
"""

from __future__ import annotations  # so that an old Python gets as far as the message

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
STAMP = ENVIRONMENT / "mlis-installed"
CPU_TORCH = "torch==2.13.0+cpu"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def pip_install(*arguments: str) -> subprocess.CompletedProcess[str]:
    # Few of the installed files are ever imported, and Python compiles those as it goes, unless it may not keep them.
    compiling = "--compile" if sys.dont_write_bytecode else "--no-compile"
    command = [str(PROGRAMS / "python"), "-m", "pip", "install", "--quiet", compiling, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def install_cpu_torch() -> None:
    """On Linux the usual torch brings gigabytes of CUDA libraries, which are of no use without a GPU."""
    if sys.platform != "linux" or succeeds("nvidia-smi", "-L") or succeeds(PROGRAMS / "python", "-c", "import torch"):
        return
    attempts = [CPU_TORCH], ["torch>=2.13", "--index-url", CPU_INDEX, "--retries", "1"]
    if not any(pip_install(*attempt).returncode == 0 for attempt in attempts):
        print("No CPU build of torch could be had, so the usual one follows. It is large.", file=sys.stderr)


def set_up() -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    if STAMP.exists() and STAMP.read_text() == wanted:
        return
    print(f"Installing mlis and what it needs in {ENVIRONMENT}. This takes a few minutes, once.", file=sys.stderr)
    if not succeeds(PROGRAMS / "python", "-m", "pip", "--version"):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    install_cpu_torch()
    installed = pip_install("--editable", f"{ROOT}[dev]")
    if installed.returncode != 0:
        sys.exit(f"{installed.stdout}{installed.stderr}\nInstalling failed; pip's reasons are above.")
    STAMP.write_text(wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("mlis needs Python 3.11 or later.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    set_up()
    path = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", "")])
    program = shutil.which(sys.argv[1], path=path)
    if program is None:
        sys.exit(f"There is no command '{sys.argv[1]}' in {PROGRAMS} or on the PATH.")
    command, variables = [program, *sys.argv[2:]], {**os.environ, "PATH": path, "VIRTUAL_ENV": str(ENVIRONMENT)}
    if os.name == "nt":
        sys.exit(subprocess.call(command, env=variables))
    os.execve(program, command, variables)


if __name__ == "__main__":
    main()
