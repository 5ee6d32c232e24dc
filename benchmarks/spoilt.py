"""How often each method is right when a random unit of its input is spoilt in a random way.

    python -m benchmarks.spoilt [--scenes 5] [--faults 10] [--seed 0] [--list] [NAME ...]

The scenes, the faults and what counts as right are those of tests/spoiling.py.
"""

import argparse

import numpy as np

from tests.spoiling import SCENES, judge, loses_data, unspoilt


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--scenes", type=int, default=5, help="for each method")
    parser.add_argument("--faults", type=int, default=10, help="for each scene")
    parser.add_argument("--seed", type=int, default=0, help="that of the first scene")
    parser.add_argument("--list", action="store_true", help="name each case that is not right")
    arguments = parser.parse_args()
    print("| Method | Spoilt inputs | Right | Wrong, with a warning | Wrong in silence | Unspoilt inputs | Harmed |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    seeds, rows, remarks = range(arguments.seed, arguments.seed + arguments.scenes), [], []
    for name in arguments.names or SCENES:
        verdicts = [judge(name, scene, fault) for scene in seeds for fault in range(arguments.faults)]
        wrong = [verdict for verdict in verdicts if not verdict.is_right]
        silent = sum(not verdict.is_warned_of for verdict in wrong)
        sound = {seed: unspoilt(name, seed)[1] for seed in seeds}
        harmed = {seed: result for seed, result in sound.items() if result.warnings or loses_data(result)}
        rows.append([len(verdicts), len(verdicts) - len(wrong), len(wrong) - silent, silent, len(sound), len(harmed)])
        print(f"| `{name}` |", " | ".join(map(str, rows[-1])), "|", flush=True)
        remarks += [
            f"{each.case}: {each.error:.2f} times, {'warned' if each.is_warned_of else 'silent'}" for each in wrong
        ]
        remarks += [f"{name}, scene {seed}, unspoilt: {each.notes + each.warnings}" for seed, each in harmed.items()]
    print("| All |", " | ".join(map(str, np.sum(rows, 0))), "|")
    if arguments.list:
        print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
