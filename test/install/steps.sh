# shellcheck shell=bash
# What the scripts that run in the clean Debian share.
set -euo pipefail

# confirm CLAIM COMMAND...
confirm() {
    if ! "${@:2}"; then
        echo "not true: $1" >&2
        exit 1
    fi
    echo "ok: $1"
}

fails() {
    ! "$@" >/dev/null 2>&1
}

# prints PATTERN COMMAND...: whether the command succeeds, and a line of its output matches.
prints() {
    local output
    output=$("${@:2}") && grep -qE -- "$1" <<<"$output"
}

# eventually COMMAND...: whether it succeeds within some minutes, as an emulated machine may need.
eventually() {
    local deadline=$((SECONDS + 180))
    until "$@"; do
        ((SECONDS < deadline)) || return
        sleep 1
    done
}

# Shows what it printed only if it fails.
quietly() {
    "$@" >/tmp/output 2>&1 || {
        tail -n 40 /tmp/output >&2
        return 1
    }
}

apt_install() {
    quietly apt-get install --yes --no-install-recommends "$@"
}
