#!/bin/sh
# Builds a released version in target/released, unless it is there already, and prints the path of what was asked for.
# Usage: released.sh binary|deb [SCHEMA]. Without a schema it is the last release.
set -eu
case ${2:-15} in
8) commit=2ae35e8 ;;
15) commit=504d633 ;;
*) echo "no release had the schema $2" >&2 && exit 64 ;;
esac
source=$PWD/target/released/$commit
[ -e "$source/Cargo.toml" ] || { mkdir -p "$source" && git archive "$commit" | tar -x -C "$source"; }
case $1 in
binary)
    [ -x "$source/target/release/postconfirm" ] || make -C "$source" all >&2
    echo "$source/target/release/postconfirm"
    ;;
deb) ls "$source"/target/debian/postconfirm_*.deb 2>/dev/null || { make -C "$source" deb >&2 && ls "$source"/target/debian/postconfirm_*.deb; } ;;
esac
