#!/usr/bin/env bash
# Trains examples/learn_scores.py on AS1221, and sets it beside iClusPR on unseen flows, there and on another network.
# PyTorch goes into an environment of its own: a temporary one, or the folder given, which is then kept for next time.
# It takes about three minutes, after the download.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
environment=${1:-$scratch/environment}

[[ -x .venv/bin/cluspr ]] || scripts/setup.sh
[[ -d $environment ]] || .venv/bin/python -m venv "$environment"
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
.venv/bin/python -c "import sysconfig; print(f'import site; site.addsitedir({sysconfig.get_path(\"purelib\")!r})')" \
    >"$("$environment/bin/python" -c "$packages")/cluspr.pth"
"$environment/bin/python" -m pip install --quiet gymnasium sb3-contrib

TIMEFORMAT='Training took %0U s of processor time.'
time "$environment/bin/python" examples/learn_scores.py --out "$scratch/scores.pt"
"$environment/bin/python" - "$scratch/scores.pt" <<'END'
import sys
from statistics import fmean

import cluspr

for name in ("as1221", "topozoo/Geant2012"):
    network = cluspr.load_network(name)
    scenarios = [cluspr.generate(network, flows=1000, seed=seed, online=True) for seed in range(5)]
    met = []
    for algorithm, options in (("icluspr", {}), ("examples/learn_scores.py:Scores", {"weights": sys.argv[1]})):
        found = [cluspr.evaluate(each, cluspr.simulate(each, algorithm, **options)) for each in scenarios]
        met.append(fmean(each.met for each in found))
        print(f"{name}, {algorithm}: {met[-1]:.1%} met on {fmean(each.mean_instances for each in found):.0f} instances")
    if met[1] < met[0] - 0.1:
        sys.exit(f"On {name} the trained network is more than ten points behind iClusPR.")
END
