#!/usr/bin/env bash
# Installs cluspr with plain pip into a new environment outside the checkout, and runs the main job from there.
# Usage, as root: scripts/check_install.sh [wheel|git] [PYTHON]. What is committed is what gets installed.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
source=${1:-wheel} python=${2:-python3}
work=$(mktemp -d)
controller=
trap '[[ -z $controller ]] || kill "$controller"; rm -rf "$work"' EXIT
cd "$work"

"$python" -m venv venv
PATH=$work/venv/bin:$PATH
pip=(python -m pip --quiet --disable-pip-version-check)
if [[ $source == wheel ]]; then
    git clone --quiet "$checkout" clone
    "${pip[@]}" wheel --no-deps --wheel-dir wheels ./clone
    rm -rf clone
    "${pip[@]}" install wheels/cluspr-*.whl
else
    "${pip[@]}" install "git+file://$checkout"
fi

cluspr generate --flows 30 --out scenario.json
cluspr plan scenario.json --out plan.json
cluspr check scenario.json plan.json

# The two-terminal way, so that both commands are exercised. Ryu is not installed here, so this is os-ken.
CLUSPR_LISTEN=127.0.0.1:0 CLUSPR_STATE=state.db ryu-manager --ofp-tcp-listen-port 0 controller.app 2>controller.log &
controller=$!
until url=$(grep -o -m1 'http://127.0.0.1:[0-9]*' controller.log); do
    kill -0 "$controller" || { cat controller.log; controller=; exit 1; }
    sleep 0.2
done
cluspr-testbed --controller "$url" --name "install-$$" --duration 2 --out results | tail -n 8
cluspr check results/scenario.json results/plan.json
grep -q '<svg' results/report.html

python - <<'PYTHON'
from cluspr import Link, NFType, Node, Scenario
from emulation import Testbed

nodes = Node("a", "access"), Node("m", "edge", 2, 4), Node("z", "access")
with Testbed(Scenario(nodes, (Link("a", "m", 1, 100), Link("m", "z", 1, 100)), (NFType("nft-nat"),))) as net:
    net.add_flow("a", "z", ["nft-nat"], rate_mbps=1, protocol="icmp")
    printed = net.host("a").run(["ping", "-c", "3", "-i", "0.2", net.host("z").ip]).stdout
    assert " 3 received" in printed, printed
PYTHON
echo "Installed from $source on $(python --version): the commands, a real NF and the Python interface work."
