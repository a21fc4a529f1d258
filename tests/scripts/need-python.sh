#!/bin/sh
# Installs Python tools that Debian does not package into $VENV or target/python, and says so.
# Each is NAME==VERSION.
set -eu
venv=${VENV:-target/python}
for tool; do
    [ ! -e "$venv/installed-$tool" ] || continue
    echo "Installing $tool into $venv"
    "$(dirname "$0")/need.sh" python3-venv
    [ -x "$venv/bin/pip" ] || /usr/bin/python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check "$tool"
    touch "$venv/installed-$tool"
done
