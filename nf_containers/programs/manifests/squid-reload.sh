# Has the running Squid read its files again, if they are sound.
set -e
squid -k parse -f squid.conf >/run/parsed 2>&1 || { grep -E 'ERROR|FATAL|unrecognized' /run/parsed; exit 1; }
nft 'flush ruleset; include "./squid.nft"'
cat /etc/hosts squid.hosts >/run/hosts

# It closes its sockets, and opens new ones when it is done.
listeners() { ss -Hltne | grep -o 'ino:[0-9]*' || true; }
before=$(listeners)
kill -HUP "$MAINPID"
while now=$(listeners); [ -z "$now" ] || [ "$now" = "$before" ]; do
    sleep 0.02
done
