#!/bin/sh
# Puts the source of the released commit into a folder, unless it is there already.
set -eu
released=2ae35e8
[ -e "$1/Cargo.toml" ] || { mkdir -p "$1" && git archive "$released" | tar -x -C "$1"; }
