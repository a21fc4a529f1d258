#!/bin/sh
# Fuzzes each named parser, or all, for so many seconds. Inputs are kept in target/fuzz, so runs add up.
# Usage: fuzz.sh SECONDS [PARSER]...
set -eu
seconds=$1
shift
host=$(rustc --print host-tuple)
flags='-Cpasses=sancov-module -Cdebug-assertions -Coverflow-checks'
for option in level=4 inline-8bit-counters pc-table trace-compares; do
    flags="$flags -Cllvm-args=-sanitizer-coverage-$option"
done
# Naming the target keeps the flags away from build scripts.
RUSTFLAGS=$flags CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
    cargo build --quiet --locked --release --target "$host" --features fuzzing --example fuzz
fuzzer=target/$host/release/examples/fuzz
CORPUS=target/fuzz $fuzzer
# shellcheck disable=SC2046 # the names are plain words
[ $# != 0 ] || set -- $(cd target/fuzz && echo */ | tr -d /)
for parser; do
    log=target/fuzz/$parser.log
    PARSER=$parser $fuzzer -max_total_time="$seconds" -timeout=10 -max_len=4096 \
        -artifact_prefix="target/fuzz/$parser-" "target/fuzz/$parser" 2>"$log" || { tail -n 30 "$log" && exit 1; }
    echo "$parser: $(tail -n 1 "$log")"
done
