#!/bin/bash
# Does what a postmaster would with the package. It changes the whole system, so test-deb.sh runs it in a container.
set -eEu -o pipefail
cd /trial
# shellcheck source=tests/scripts/mail.sh
. ./mail.sh
trap 'echo "Failed at line $LINENO: $BASH_COMMAND"; journalctl -n 20 --no-pager -t postconfirm -t systemd' ERR
export DEBIAN_FRONTEND=noninteractive
step() { echo "== $*"; }
apt_get() { apt-get --yes --no-install-recommends "$@" >apt.log 2>&1 || { cat apt.log && false; }; }
logged() { await "'$1' in syslog" grep -qs "postconfirm\[[0-9]*\]: .*$1" /var/log/mail.log; }
held() { runuser -u postgres -- psql -Atc 'SELECT count(*) FROM stash' postconfirm; }
# Nothing here may use procps, which the package does not depend on.
has_stopped() { ! pidof postconfirm; }
runs_unprivileged() { [ "$(stat -c %U "/proc/$(pidof postconfirm)")" = postconfirm ]; }
sql() { runuser -u postconfirm -- psql -qAt -v ON_ERROR_STOP=1 "$@" postconfirm; }
empty_database() { sql -c 'SET client_min_messages = error' -c 'DROP SCHEMA public CASCADE' -c 'CREATE SCHEMA public'; }

step "Without PostgreSQL it installs, and says what to do"
apt_get install ./postconfirm.deb
grep -q 'apt install postgresql' apt.log
apt_get purge postconfirm

step "With PostgreSQL it sets itself up, and leaves Postfix alone"
echo 'postfix postfix/main_mailer_type select Local only' | debconf-set-selections
apt_get install postfix
cp -a /etc/postfix postfix.before
apt_get install ./postconfirm.deb postgresql
diff -r /etc/postfix postfix.before
await "the daemon" postconfirm status >/dev/null
runs_unprivileged
[ "$(stat -c '%U %G %a' /etc/postconfirm/key)" = 'root postconfirm 640' ]
[ -z "$(systemd-analyze verify postconfirm.service 2>&1)" ]
man -w postconfirm postconfirm.cfg purge_stash >/dev/null

step "A message makes the round trip, and rsyslog has the lines"
postconf -e smtpd_milters=inet:127.0.0.1:1999 non_smtpd_milters=inet:127.0.0.1:1999
postconf -e 'relayhost=[127.0.0.1]:2525' default_transport=smtp smtp_dns_support_level=disabled smtpd_peername_lookup=no
systemctl restart postfix@-
start_sink /tmp/delivered 2525
[ -z "$(postconfirm check 2>&1)" ]
postconfirm recipient challenge list@example.org
postconfirm check 2>&1 | grep 'set local_domains' >/dev/null
sleep 1
send 25 alice@example.net list@example.org Hello "My first post."
challenge=$(await "the challenge" grep -rl '^Subject: Confirm:' /tmp/delivered)
systemctl restart rsyslog
send 25 alice@example.net list@example.org "Re: $(sed -n 's/^Subject: //p' "$challenge")" ""
await "the post" grep -rq 'My first post' /tmp/delivered
[ ! -e /bin/kill ]
systemctl reload postconfirm
for line in verdict=hold reason=confirmed 'mail=release status=sent' reloaded; do logged "$line"; done

step "A chrooted Postfix reaches a Unix socket that is set up as the manual says"
install -d -m 2750 -o postconfirm -g postfix /var/spool/postfix/postconfirm
listen_on() {
    sed -i "s|^milter_listen: .*|milter_listen: '$1'|" /etc/postconfirm/postconfirm.cfg
    postconf -e "smtpd_milters=$2"
    systemctl restart postconfirm postfix@-
}
listen_on unix:/var/spool/postfix/postconfirm/milter unix:postconfirm/milter
send 25 alice@example.net list@example.org Again "My second post."
logged reason=sender_accepted
listen_on inet:127.0.0.1:1999 inet:127.0.0.1:1999

step "logcheck passes over routine lines, and not over warnings"
echo junk >/dev/tcp/127.0.0.1/1999
logged 'warning: milter'
grep ' postconfirm\[' /var/log/mail.log | grep -Evf /etc/logcheck/ignore.d.server/postconfirm >reported
grep -q 'warning: milter' reported
if grep -Ev 'warning: |error: |working again' reported; then false; fi

step "The cron jobs are quiet, and completion completes"
grep '^[0-9*]' /etc/cron.d/postconfirm | while read -r _ _ _ _ _ user job; do
    [ -z "$(runuser -u "$user" -- sh -c "$job" 2>&1)" ]
done
[ "$(purge_stash -n)" = 'dry run: 0 messages deleted, 0 senders expired' ]
completions() {
    # shellcheck source=etc/postconfirm.bash
    . /usr/share/bash-completion/completions/postconfirm
    COMP_WORDS=(postconfirm "$@") COMP_CWORD=$#
    _postconfirm postconfirm
    echo "${COMPREPLY[*]}"
}
[ "$(completions sta)/$(completions -c x stash r)/$(completions stash show --r)" = 'stash status/release/--raw' ]

step "The init script does the same"
systemctl stop postconfirm
init() { SYSTEMCTL_SKIP_REDIRECT=1 /etc/init.d/postconfirm "$1"; }
init start
runs_unprivileged
send 25 bob@example.net list@example.org Hello "Never confirmed."
for action in reload restart status stop; do init $action; done
has_stopped
systemctl start postconfirm

step "The Python postconfirm's database is left as it is"
apt_get purge postconfirm
empty_database
sql -f - -c "INSERT INTO config VALUES ('schema', '2')" <schema2.sql
apt_get install ./postconfirm.deb
grep -q 'left as it is' apt.log
[ "$(sql -c 'SELECT value FROM config')" = 2 ]
empty_database
apt_get purge postconfirm

step "An upgrade from the released package, while mail is held and released, keeps every message and the configuration"
apt_get install ./released.deb
echo "limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }" >>/etc/postconfirm/postconfirm.cfg
systemctl restart postconfirm
await "the released daemon" postconfirm status >/dev/null
postconfirm recipient challenge list@example.org
sleep 1
send 25 bob@example.net list@example.org Hello "Never confirmed."
send 25 carol@example.net list@example.org Hello "Held before the upgrade."
challenge=$(await "the challenge" grep -rl '^To: .*carol@' /tmp/delivered)

# As a sender's own MTA would, tries again after a 451.
send_until_taken() { await "a message from $1" send 25 "$1" list@example.org "$2" "$3" 2>>deferred; }
post_as_strangers() {
    local number=0
    until [ -e enough ]; do
        number=$((number + 1))
        send_until_taken "stranger$number@example.net" Hello "Post number $number."
        sleep 0.05
    done
    echo $number >posted
}
answer_challenges() {
    local file
    grep -rl '^To: .*stranger' /tmp/delivered | while read -r file; do
        grep -q '^Auto-Submitted' "$file" && mkdir "answered/${file##*/}" 2>/dev/null || continue
        send_until_taken "$(sed -n 's/^To: //p' "$file")" "Re: $(sed -n 's/^Subject: //p' "$file")" ""
    done || true
}
delivered_posts() { grep -rh '^Post number' /tmp/delivered || true; }
has_delivered() { [ "$(delivered_posts | wc -l)" -ge "$1" ]; }
mkdir answered
post_as_strangers &
poster=$!
(until [ -e all_delivered ]; do answer_challenges && sleep 0.1; done) &
answerer=$!
await "the first posts" has_delivered 10

before=$(cat /etc/postconfirm/{key,postconfirm.cfg}) daemon=$(pidof postconfirm)
apt_get -o Dpkg::Options::=--force-confold install ./postconfirm.deb
await "the daemon" postconfirm status >/dev/null
[ "$(cat /etc/postconfirm/{key,postconfirm.cfg})" = "$before" ]
[ "$(pidof postconfirm)" != "$daemon" ]
await "posts after the upgrade" has_delivered $(($(delivered_posts | wc -l) + 10))
touch enough
wait $poster
for count in $(seq 1 20 "$(cat posted)") "$(cat posted)"; do await "$count posts" has_delivered "$count"; done
touch all_delivered
wait $answerer

send 25 carol@example.net list@example.org "Re: $(sed -n 's/^Subject: //p' "$challenge")" ""
await "the post" grep -rq 'Held before the upgrade' /tmp/delivered
await "an empty outbox" bash -c 'postconfirm status | grep " outbox=0"' >/dev/null
await "an empty queue" bash -c 'mailq | grep -q "is empty"'
diff <(delivered_posts | sort) <(seq -f 'Post number %.0f.' "$(cat posted)" | sort)
if grep -r deadlock /var/log/mail.log /var/log/postgresql; then false; fi
echo "$(cat posted) posts arrived once each; $(grep -c ' 451 ' deferred || true) tries were deferred."

step "Removing and purging keep the held mail, and installing again finds it"
apt_get remove postconfirm
has_stopped
[ "$(held)" = 1 ]
apt_get purge postconfirm
[ ! -e /etc/postconfirm ]
[ "$(held)" = 1 ]
apt_get install ./postconfirm.deb
postconfirm stash list | grep -q bob@example.net
echo "The package passed."
