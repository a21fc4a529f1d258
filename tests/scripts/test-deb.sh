#!/bin/sh
# Boots a clean Debian with systemd and no network, and has inside-deb.sh try the package there.
# Usage: test-deb.sh PACKAGE RELEASED_PACKAGE
set -eu
[ "$(id -u)" = 0 ] || exec sudo "$0" "$@"
deb=$(realpath "$1")
scripts=$(dirname "$(realpath "$0")")
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

# The same release as this machine, from the same mirrors.
# shellcheck source=/dev/null
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
# shellcheck disable=SC2016 # for apt, and for the hook's shell
apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Origin: Debian' 'Identifier: Packages' | sort -u |
    mmdebstrap --quiet --variant=apt --include=systemd-sysv,rsyslog,cron,adduser,libssl3,bash-completion,man-db \
        --skip=cleanup/apt --customize-hook='APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq install -d postgresql postfix' \
        "$suite" "$root" -

echo mx.example.test >"$root/etc/hostname"
echo '127.0.0.1 mx.example.test localhost' >"$root/etc/hosts"
mkdir "$root/trial"
cp "$deb" "$root/trial/postconfirm.deb"
cp "$2" "$root/trial/released.deb"
cp "$scripts/inside-deb.sh" "$scripts/mail.sh" "$root/trial"
cat "$scripts"/../../sql/000[12]_*.sql >"$root/trial/schema2.sql"
cat >"$root/etc/systemd/system/trial.service" <<END
[Unit]
Requires=multi-user.target
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/trial/inside-deb.sh
StandardOutput=file:/trial/output
END
timeout 600 systemd-nspawn --quiet --directory "$root" --machine "postconfirm-$$" --timezone=off --resolv-conf=off \
    --private-network --register=no --keep-unit --console=passive --boot -- --unit=trial.service >"$root/trial/console" 2>&1 ||
    cat "$root/trial/console"
cat "$root/trial/output"
[ "$(tail -n 1 "$root/trial/output")" = "The package passed." ]
