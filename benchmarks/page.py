"""Measures the tables of docs/figures.md anew. Each stands under a comment with the command that prints it.

python -m benchmarks.page [WORD ...]    # only the commands that have one of these words
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "figures.md"
TABLE = re.compile(r"(?m)^<!-- python (.*) -->\n(?:\|.*\n)*")


def renew(command: str) -> bool:
    """A command that fails leaves its table as it is."""
    print("python", command, flush=True)
    done = subprocess.run([sys.executable, *command.split()], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    rows = "".join(re.findall(r"(?m)^\|.*\n", done.stdout))
    if done.returncode or not rows:
        return False
    text = f"<!-- python {command} -->\n{rows}"
    PAGE.write_text(TABLE.sub(lambda table: text if table[1] == command else table[0], PAGE.read_text()))
    return True


if __name__ == "__main__":
    commands = [c for c in TABLE.findall(PAGE.read_text()) if any(word in c for word in sys.argv[1:] or [""])]
    if failed := [command for command in commands if not renew(command)]:
        sys.exit("These failed, and their tables are as before: " + "; ".join(failed))
