"""Models the NEON hot loops with llvm-mca, from the assembly that `make test-arm` leaves. These are not timings."""

import re
import subprocess
from pathlib import Path

ASSEMBLY = Path("build/arm/assembly")
CPUS = ("cortex-a55", "cortex-a72")
# Work, kernel, the instruction that marks its loop, and how many of those one unit of work takes.
LOOPS = (
    ("FAST score, per pixel", "scan_levels", r"uqsub", 1 / 8),
    ("Patch fetch and blend, per sample", "describe", r"ld1\s+\{ v\d+\.s \}", 3 / 4),
    ("Box test, per keypoint", "describe", r"cm(ge|gt)\s+v\d+\.8h", 1 / 8),
    ("Hamming, per 512-bit pair", "search", r"cnt\s", 4),
)


def innermost_loops(text: str) -> list[list[str]]:
    loops, body, label = [], [], ""
    for line in text.splitlines():
        if found := re.match(r"(\.LBB\w+):", line):
            body, label = [], found[1]
        elif label and re.match(rf"\s+(b\.\w+|cbn?z\s+\w+,)\s+{re.escape(label)}$", line):
            loops.append(body)
        elif re.match(r"\t[a-z]", line):
            body.append(line)
    return loops


def cycles(body: list[str], cpu: str) -> float:
    command = ["llvm-mca", "-mtriple=aarch64", f"-mcpu={cpu}", "-iterations=50"]
    report = subprocess.run(command, input="\n".join(body), capture_output=True, text=True, check=True).stdout
    return int(report.split("Total Cycles:")[1].split()[0]) / 50


if __name__ == "__main__":
    print(f"{'Modelled cycles':36}", *(f"{cpu:>11}" for cpu in CPUS), "instructions")
    for work, kernel, mark, per_unit in LOOPS:
        loops = innermost_loops((ASSEMBLY / f"{kernel}.s").read_text())
        marks, body = max(((len(re.findall(mark, "\n".join(b))), b) for b in loops), key=lambda p: (p[0], -len(p[1])))
        units = marks / per_unit
        print(f"{work:36}", *(f"{cycles(body, cpu) / units:11.2f}" for cpu in CPUS), f"{len(body) / units:12.2f}")
