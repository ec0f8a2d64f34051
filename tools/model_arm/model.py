"""Models a whole frame on ARM cores: every instruction that it runs under QEMU, timed by llvm-mca.

python tools/model_arm/model.py RECORDING

Run `make test-arm` first, and install gcc, qemu-user and llvm-19. Each block of instructions is timed as if it ran in a
loop, with every load in the cache and every branch foreseen. The kernels' costliest blocks go to build/arm/worst.s.
"""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

HERE, ARM = Path(__file__).parent, Path("build/arm").resolve()
# LLVM has no model of the A76 itself, but one of the Neoverse N1, which is the same core. The A72 gets the A57's.
CORES = {"A55": "cortex-a55", "A72": "cortex-a72", "A76": "neoverse-n1"}
TARGET = ["-mattr=+v8.5a"]
ITERATIONS, WORST = 10, 30


def output(*command: object, **options: object) -> str:
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def trace(recording: str) -> list[str]:
    output("gcc", "-O2", "-shared", "-fPIC", HERE / "count.c", "-o", ARM / "count.so")
    settings = {"PYTHONPATH": f"{ARM}/site:.", "NUMBA_CACHE_DIR": f"{ARM}/numba", "OPENBLAS_NUM_THREADS": "1"}
    settings |= {"NUMBA_CPU_NAME": "cortex-a72", "NUMBA_CPU_FEATURES": "+neon", "PATH": os.environ["PATH"]}
    qemu = "qemu-aarch64", "-cpu", "cortex-a72", "-L", ARM / "root", "-plugin", ARM / "count.so"
    return output(*qemu, ARM / "root/usr/bin/python3", HERE / "frames.py", recording, env=settings).splitlines()


def disassembled(blocks: list[str]) -> list[list[str]]:
    """Return each block's instructions. llvm-mca would charge a call 100 cycles, so calls and returns become jumps."""
    text = re.sub(r"(..)", r"0x\1 ", "".join(blocks))
    listing = output("llvm-mc-19", "--disassemble", "-triple=aarch64", *TARGET, input=text)
    listing = re.sub(r"\tret\b.*", "\tbr\tx30", re.sub(r"\tbl(r?)\t", r"\tb\1\t", listing))
    lines = iter(listing.splitlines()[1:])
    return [[next(lines) for _ in range(len(block) // 8)] for block in blocks]


def cycles(bodies: list[list[str]], core: str) -> list[float]:
    text = "".join("# LLVM-MCA-BEGIN\n" + "\n".join(body) + "\n# LLVM-MCA-END\n" for body in bodies)
    views = "-all-views=false", "-summary-view", "-skip-unsupported-instructions=any"
    options = "-mtriple=aarch64", f"-mcpu={core}", *TARGET, f"-iterations={ITERATIONS}", *views
    found = re.findall(r"Total Cycles:\s+(\d+)", output("llvm-mca-19", *options, input=text))
    return [int(total) / ITERATIONS for total, _ in zip(found, bodies, strict=True)]


def main() -> None:
    head, *lines = trace(sys.argv[1])
    run, rows = json.loads(head), [line.split() for line in lines]
    blocks = sorted({row[3] for row in rows})
    bodies = dict(zip(blocks, disassembled(blocks)))
    costs = [[len(body) for body in bodies.values()], *(cycles(list(bodies.values()), core) for core in CORES.values())]
    cost_of, totals, loops = dict(zip(blocks, zip(*costs))), Counter(), Counter()
    for number, address, runs, block in rows:
        stage, share = run["stages"][int(number)], int(runs) / run["frames"] / 1e6
        is_kernel = not any(start <= int(address) < stop for start, stop in run["files"])
        for name in (stage, "frame", *["of that, outside the kernels"] * (not is_kernel)):
            totals.update({(name, column): share * cost for column, cost in enumerate(cost_of[block])})
        loops[stage, block] += share * cost_of[block][2] * is_kernel
    print("| Millions a frame | Instructions |", *(f"Cycles, {name} |" for name in CORES))
    print("|", " --- |" * (1 + len(costs)), sep="")
    for name in (*run["stages"][1:], "frame", "of that, outside the kernels"):
        print(f"| {name.capitalize()} |", *(f"{totals[name, column]:.2f} |" for column in range(len(costs))))
    with (ARM / "worst.s").open("w") as listing:
        for (stage, block), millions in loops.most_common(WORST):
            print(f"\n// {stage}: {millions:.2f} million cycles on the A72", *bodies[block], sep="\n", file=listing)


if __name__ == "__main__":
    main()
