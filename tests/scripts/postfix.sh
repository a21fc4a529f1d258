#!/bin/sh
# Runs a private Postfix on loopback until standard input closes. The system's Postfix is not touched.
# Usage: postfix.sh DIR SMTP_PORT NO_MILTER_PORT SINK_PORT MILTER [MAIN.CF LINE]...
# With a file in place of MILTER, it starts from Debian's stock configuration and runs the file's commands on that.
set -eu
[ "$(id -u)" = 0 ] || exec sudo "$0" "$@"
PATH=$PATH:/usr/sbin
dir=$1 smtp=$2 no_milter=$3 sink=$4 milter=$5
shift 5

etc=$dir/etc
mkdir -p "$etc" "$dir/queue" "$dir/data"
chown postfix "$dir/data"
install -m 644 /dev/null "$dir/log"
if [ -f "$milter" ]; then
    cp /usr/share/postfix/main.cf.debian "$etc/main.cf"
    recipe=$milter
    milter=
fi
cat >>"$etc/main.cf" <<END
compatibility_level = 3.6
queue_directory = $dir/queue
data_directory = $dir/data
maillog_file = $dir/log
maillog_file_prefixes = $dir
myhostname = mx.example.test
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
mydestination =
alias_maps =
alias_database =
mynetworks = 127.0.0.0/8
relay_domains = example.test
relayhost = [127.0.0.1]:$sink
local_transport = error:none
smtp_dns_support_level = disabled
smtpd_peername_lookup = no
smtpd_authorized_xclient_hosts = 127.0.0.1
local_header_rewrite_clients =
in_flow_delay = 0
smtpd_milters = $milter
non_smtpd_milters = $milter
END
[ $# = 0 ] || postconf -c "$etc" -e "$@"
cat >"$etc/master.cf" <<END
127.0.0.1:$smtp inet n - n - - smtpd
127.0.0.1:$no_milter inet n - n - - smtpd -o receive_override_options=no_milters
pickup unix n - n 60 1 pickup
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
flush unix n - n 1000? 0 flush
proxymap unix - - n - - proxymap
smtp unix - - n - - smtp
relay unix - - n - - smtp
lmtp unix - - n - - lmtp
local unix - n n - - local
showq unix n - n - - showq
error unix - - n - - error
retry unix - - n - - error
discard unix - - n - - discard
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
END
if [ "${recipe-}" ]; then
    cp /usr/share/postfix/master.cf.dist "$etc/master.cf"
    sed -i '0,/^compatibility_level/{//d}' "$etc/main.cf"
    MAIL_CONFIG=$etc bash -eu "$recipe" >&2
    sed -i "s/^smtp  *inet/127.0.0.1:$smtp inet/" "$etc/master.cf"
    postconf -c "$etc" -F '*/*/chroot=n'
fi
# Postfix waits for a configuration file that is under two seconds old to settle.
touch -d '1 minute ago' "$etc/main.cf" "$etc/master.cf"

trap 'postfix -c "$etc" abort 2>/dev/null; rm -rf "$dir"' EXIT
trap 'exit 1' INT TERM HUP
postfix -c "$etc" start </dev/null >&2 || { cat "$dir/log" >&2; exit 1; }
echo ready
cat >/dev/null
