#!/bin/sh
# Installs the Debian 12 packages that the named groups need and this machine lacks. On a system without apt it
# installs nothing: it names what is missing, and fails if that would stop the build.
set -eu

LIBRARIES=$(dirname "$0")/libraries.txt

usage() {
    echo "usage: $0 build|demo|test|lint|bench|interop|nfs|fuzz|arm64|deb|install..." >&2
    exit 2
}

packages_of() {
    case $1 in
    build)
        echo build-essential pkg-config fuse3 protobuf-c-compiler
        while read -r module package _; do
            case $module in [a-z]*) echo "$package" ;; esac
        done <"$LIBRARIES"
        ;;
    demo) echo python3 ;;
    test)
        echo libcmocka-dev python3-pytest python3-pytest-xdist python3-grpcio python3-protobuf \
            protobuf-compiler git rsync attr sqlite3 e2fsprogs iproute2 nftables zstd openssl python3-netcdf4 \
            python3-h5py python3-shapely python3-gdal prometheus faketime postgresql python3-psycopg2 \
            chromium chromium-driver libjs-leaflet
        ;;
    lint) echo clang-format clang-tidy libclang-rt-14-dev shellcheck mypy libcmocka-dev python3-venv ca-certificates ;;
    bench)
        echo python3 python3-grpcio python3-protobuf protobuf-compiler fio mergerfs iproute2 rsync e2fsprogs \
            glusterfs-server glusterfs-client moosefs-master moosefs-chunkserver moosefs-client python3-venv \
            python3-gdal nginx-light nftables procps wrk postgresql
        ;;
    interop) echo default-jdk-headless maven python3-venv ca-certificates gdal-bin ;;
    nfs) echo qemu-system-x86 cpio kmod ;;
    fuzz) echo clang libclang-rt-14-dev llvm-14 libcmocka-dev ;;
    arm64) echo gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user ;;
    deb) echo debhelper dpkg-dev lintian libpq-dev ;;
    install) echo debootstrap debian-archive-keyring e2fsprogs git iproute2 python3 qemu-system-x86 ;;
    *) usage ;;
    esac
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

apt_get() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@"
}

# Benchmarks and tests start these servers themselves, in a namespace or a virtual machine.
SERVER_PACKAGES="glusterfs-server moosefs-master moosefs-chunkserver nfs-kernel-server nfs-common rpcbind nginx-common prometheus postgresql-common"

disable_services_of() {
    for file in $(dpkg-query --listfiles "$1" 2>/dev/null); do
        case $file in
        /etc/init.d/*) as_root update-rc.d "${file##*/}" disable ;;
        */systemd/system/*.service | */systemd/system/*.socket | */systemd/system/*.target)
            if [ -L "$file" ]; then
                continue
            elif [ -d /run/systemd/system ]; then
                as_root systemctl --quiet disable --now "${file##*/}"
            else
                as_root env DPKG_MAINTSCRIPT_PACKAGE="$1" deb-systemd-helper disable "${file##*/}"
            fi
            ;;
        esac
    done
}

has() {
    command -v "$1" >/dev/null
}

# Prints a line for each program or library that the build needs and does not find.
missing_for_build() {
    compiler=${CC:-cc}
    pkg_config=${PKG_CONFIG:-pkg-config}
    has "${compiler%% *}" || echo "  a C compiler, such as GCC (Debian: build-essential)"
    has "$pkg_config" || echo "  pkg-config or pkgconf, without which no library is found (Debian: pkg-config)"
    [ -n "${PROTOC:-}" ] || has protoc-c || { has protoc && has protoc-gen-c; } ||
        echo "  protoc-c, or protoc with protoc-gen-c (Debian: protobuf-c-compiler)"
    while read -r module package _ library; do
        case $module in
        [a-z]*)
            "$pkg_config" --exists "$module" 2>/dev/null ||
                echo "  $library, with its headers (pkg-config: $module; Debian: $package)"
            ;;
        esac
    done <"$LIBRARIES"
}

advise() {
    if [ "$1" != build ]; then
        echo "$0: assuming that this system has its own form of Debian's $(packages_of "$1")" >&2
        return
    fi
    has fusermount3 || echo "$0: only root can mount until fusermount3 is installed (Debian: fuse3)" >&2
    missing=$(missing_for_build)
    if [ -n "$missing" ]; then
        printf '%s\n' "$0: this system has no apt. Install these with its own package manager:" "$missing" >&2
        exit 1
    fi
}

[ $# -gt 0 ] || usage
wanted=
for group; do
    wanted="$wanted $(packages_of "$group")"
done

if ! has dpkg-query || ! has apt-get; then
    for group; do
        advise "$group"
    done
    exit 0
fi

installed=$(dpkg-query --show --showformat '${db:Status-Status}:${Package} ')
was_installed() {
    case " $installed" in
    *" installed:$1 "*) ;;
    *) return 1 ;;
    esac
}

set --
for package in $wanted; do
    was_installed "$package" || set -- "$@" "$package"
done
[ $# -gt 0 ] || exit 0

if [ "$(id -u)" -ne 0 ] && ! has sudo; then
    echo "$0: packages are missing; as root, run: apt-get install $*" >&2
    exit 1
fi
echo "Installing $*"
apt_get update
apt_get install --yes --no-install-recommends "$@"
for package in $SERVER_PACKAGES; do
    was_installed "$package" || disable_services_of "$package"
done
