"""pdecontrol beside its peers, to the same objective within 1e-8:  make benchmark"""

import argparse

from matplotlib.figure import Figure
from peers.common import ACCURACY
from timing import HERE, REPEATS, measure, ours, run_once

NAMES = {
    "forward": "one forward solve with GAMG",
    "tao": "TAO with Cholesky",
    "tao-gamg": "TAO with GAMG",
    "adjoint": "dolfinx-adjoint",
    "ipopt": "Ipopt",
}
# For each case: its size, and each peer with the multiple of our time at which it is stopped.
CASES = {
    "semilinear": (512, {"forward": 1, "tao": 25, "tao-gamg": 25, "adjoint": 25, "ipopt": 100}),
    "state-bound": (256, {"ipopt": 10}),
    "heat-probe": (20, {"adjoint": 25}),
    "moving-spot": (16, {"adjoint": 10}),
    "obstacle-flow": (24, {"adjoint": 10}),
    "conductivity": (64, {"adjoint": 15}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=CASES, metavar="CASE")
    parser.add_argument("--peers", default=HERE.parent / ".venv-peers/bin/python")
    parser.add_argument("--n", type=int, help="another size")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="PEER")
    parser.add_argument("--runs", type=int, default=REPEATS)
    parser.add_argument("--plot", metavar="FILE")
    arguments, bars = parser.parse_args(), {}
    print("| case | n | solver | runs | seconds | against ours | |\n|---|---|---|---|---|---|---|")
    for case in arguments.cases or CASES:
        n, peers = arguments.n or CASES[case][0], CASES[case][1]
        pilot = run_once(ours(case, n))
        python, optimum, seconds = arguments.peers, pilot["objective"], pilot["seconds"]
        commands = {}
        for peer in filter(arguments.only.__contains__, peers):
            script, *variant = peer.split("-")
            limit = peers[peer] * seconds
            commands[peer] = [
                python,
                HERE / f"peers/{script}.py",
                case,
                n,
                optimum,
                limit,
                *variant,
            ]
        own, *runs = measure(ours(case, n), *commands.values(), repeats=arguments.runs)
        print(f"| {case} | {n} | pdecontrol | {own['runs']} | {own['seconds']:.1f} | 1 | |")
        for peer, run in zip(commands, runs, strict=True):
            ratio, arrived = run["seconds"] / own["seconds"], run["error"] <= ACCURACY
            remark = "" if arrived else f"ended {run['error']:.0e} from the optimum "
            shown = f"{'' if arrived else '> '}{ratio:.2g}"
            print(
                f"| | | {NAMES[peer]} | {run['runs']} | {run['seconds']:.1f} | {shown} | {remark}|",
                flush=True,
            )
            bars[f"{case}: {NAMES[peer]}"] = ratio, shown
    if arguments.plot:
        plot(bars, arguments.plot)


def plot(bars, path):
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="time, as a multiple of pdecontrol's")
    ratios, labels = zip(*bars.values(), strict=True)
    axes.bar_label(axes.barh(list(bars), ratios), labels, padding=3)
    axes.axvline(1, color="black")
    axes.set_xlim(0.1, 2 * max(ratios))
    axes.invert_yaxis()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
