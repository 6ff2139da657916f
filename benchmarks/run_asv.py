"""Runs the asv suite against the installed package. Arguments go to `asv run`.

With --quick the problems are small too, so that the run only shows that the suite works.
"""

import os
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    if "--quick" in sys.argv:
        os.environ["SPCG_BENCH_SMALL"] = "1"
    asv = [sys.executable, "-m", "asv"]
    if not Path("~/.asv-machine.json").expanduser().exists():
        subprocess.run([*asv, "machine", "--yes"], check=True)
    run = [*asv, "run", f"--environment=existing:{sys.executable}", "--show-stderr"]
    run += ["--launch-method=forkserver"]  # imports NumPy once, not for each case
    sys.exit(subprocess.run([*run, *sys.argv[1:]]).returncode)
