# shellcheck shell=bash
# Functions for scripts that send mail through a private Postfix. The caller sets $scripts to this folder.

# Sets each named variable to a loopback port on which nothing listens.
free_ports() {
    local name port=$((10000 + RANDOM % 9000))
    for name; do
        while (: <>"/dev/tcp/127.0.0.1/$((port))") 2>/dev/null; do port=$((port + 1)); done
        printf -v "$name" %s $((port++))
    done
}

# Runs a command until it succeeds, for up to 30 seconds.
await() {
    local what=$1
    shift
    for _ in $(seq 150); do
        "$@" && return
        sleep 0.2
    done
    echo "Gave up waiting for $what." >&2
    return 1
}

# Takes mail on a port, in the background, and writes each message to a file in a folder.
start_sink() {
    local user=()
    [ "$(id -u)" != 0 ] || user=(-u nobody)
    mkdir -m 777 "$1"
    smtp-sink "${user[@]}" -d "$1/%H%M%S." "127.0.0.1:$2" 100 &
}

# Postfix runs until descriptor 3 is closed.
start_postfix() {
    mkfifo "$1.control" "$1.ready"
    "${scripts:?}/postfix.sh" "$@" <"$1.control" >"$1.ready" &
    exec 3>"$1.control"
    read -r _ <"$1.ready"
}

# send PORT FROM TO SUBJECT BODY
send() {
    local file status=0
    file=$(mktemp)
    printf 'From: %s\nTo: %s\nSubject: %s\nMessage-ID: <%s@example.net>\n\n%s\n' "$2" "$3" "$4" "$RANDOM$RANDOM" "$5" >"$file"
    smtp-source -f "$2" -t "$3" -F "$file" -M client.example.net "127.0.0.1:$1" || status=$?
    rm "$file"
    return $status
}
