#!/bin/sh
# `sysroot.sh DIR ARCHITECTURE PACKAGE...` unpacks Debian's packages for another processor into DIR, with all that
# they depend on. It uses this machine's sources of packages but a database of its own, so it installs nothing
# and needs no root.
set -eu

mkdir -p "$1"
root=$(realpath "$1")
architecture=$2
shift 2

apt=$root/apt
mkdir -p "$apt/lists/partial" "$apt/archives/partial"
: >"$apt/status"
cat >"$apt/config" <<END
#clear APT::Architectures;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
APT::Architecture "$architecture";
APT::Architectures { "$architecture"; };
APT::Sandbox::User "$(id -un)";
Debug::NoLocking "true";
Dir::Cache "$apt";
Dir::State "$apt";
Dir::State::status "$apt/status";
END
apt-get -qq --config-file "$apt/config" update
apt-get -qq --config-file "$apt/config" install --download-only --no-install-recommends "$@"
for package in "$apt"/archives/*.deb; do
    dpkg-deb --extract "$package" "$root"
done
rm -r "$apt"

# An absolute link would lead out of the sysroot, to this machine's own files.
find "$root" -type l -lname '/*' | while read -r link; do
    ln --symbolic --force --no-dereference --relative "$root$(readlink "$link")" "$link"
done
