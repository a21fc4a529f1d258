#!/bin/sh
# Runs a private Mailman 3 on loopback until standard input closes.
# Usage: mailman.sh DIR REST_PORT LMTP_PORT SMTP_PORT
set -eu
bin=$(dirname "$(realpath "$0")")/../../target/mailman/bin
dir=$1
mkdir -p "$dir"
cat >"$dir/mailman.cfg" <<END
[mailman]
layout: here
site_owner: site@example.test
[paths.here]
var_dir: $dir/var
[webservice]
hostname: 127.0.0.1
port: $2
admin_pass: a secret
workers: 1
[mta]
incoming: mailman.mta.null.NullMTA
lmtp_port: $3
smtp_host: 127.0.0.1
smtp_port: $4
END
for runner in archive digest nntp retry task; do printf '[runner.%s]\nstart: no\n' $runner; done >>"$dir/mailman.cfg"
for runner in bounces command in out pipeline virgin; do printf '[runner.%s]\nsleep_time: 0.1s\n' $runner; done >>"$dir/mailman.cfg"

cd "$dir"
HOME=$dir "$bin/master" -C "$dir/mailman.cfg" </dev/null >"$dir/log" 2>&1 &
master=$!
trap 'kill $master; wait $master' EXIT
trap 'exit 1' INT TERM HUP
echo ready
cat >/dev/null
