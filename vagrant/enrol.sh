#!/bin/sh
# After `vagrant up`: gathers the routers' public keys into one roster, and starts their agents.
set -eu
cd "$(dirname "$0")"
routers='r1 r2 r3 r4'

roster=$(for router in $routers; do
    vagrant ssh --no-tty "$router" -c 'cat /etc/fatih/roster.entry' || exit
done)
for router in $routers; do
    echo "$roster" | vagrant ssh --no-tty "$router" -c 'sudo tee /etc/fatih/roster.toml >/dev/null &&
        sudo fatih check && sudo systemctl enable --quiet fatih && sudo systemctl restart fatih'
done
