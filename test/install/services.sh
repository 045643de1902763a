#!/bin/bash
# Follows docs/install.md under systemd, restarts the machine, and is run again to see that all comes back.
# shellcheck source=test/install/steps.sh
. ./steps.sh
trap '(($? == 0)) || journalctl --boot --no-pager --lines 60' EXIT

SITES=(oslo lima pune)
UNITS=(atlas-mdm "${SITES[@]/#/atlas-site@}" atlas-gateway)
VIEW=quakes/+geohash=9q.csv
TOKEN=0123456789abcdef
export ATLAS_FEDERATION=/var/lib/atlasfs/fed

all_sites_are_up() {
    [[ $(atlasctl --json status 2>/dev/null | grep -c '"state": *"up"') == "${#SITES[@]}" ]]
}

nothing_runs() {
    fails grep -qs '^atlas-' /proc/[0-9]*/comm
}

pid_of() {
    systemctl show --value --property MainPID "$1"
}

was_restarted() {
    systemctl --quiet is-active "$1" && [[ $(pid_of "$1") != "$2" ]]
}

is_mounted() {
    grep -qF " $1 fuse.atlasfs " /proc/mounts
}

serves() {
    timeout 180 cmp earthquakes.csv "$1/quakes/earthquakes.csv"
}

gateway_answers() {
    curl --silent --fail --header "Authorization: Bearer $TOKEN" "http://127.0.0.1:9870/$VIEW" | cmp -s - answer
}

start_daemons() {
    confirm "nothing runs before it is configured" nothing_runs
    for unit in "${UNITS[@]}"; do
        confirm "$unit refuses to start" fails systemctl start "$unit"
    done

    atlasctl up $ATLAS_FEDERATION --listen 127.0.0.1:7400
    atlasctl down $ATLAS_FEDERATION
    systemctl --quiet enable --now atlas-mdm
    local port=7401
    for site in "${SITES[@]}"; do
        mkdir "/srv/$site"
        atlasctl invite --role site "$site" -o "/etc/atlasfs/$site.conf"
        printf '%s\n' "ROOT=/srv/$site" "OPTIONS=--listen 127.0.0.1:$port --data-port $((port + 1))" \
            >"/etc/atlasfs/$site.env"
        systemctl --quiet enable --now "atlas-site@$site"
        port=$((port + 2))
    done
    confirm "the sites join" eventually all_sites_are_up

    atlasctl invite --role client gateway -o /etc/atlasfs/gateway.conf
    echo "nobody $TOKEN" | install -m 600 /dev/stdin /etc/atlasfs/tokens
    echo 'OPTIONS=--http 127.0.0.1:9870 --tokens /run/credentials/atlas-gateway.service/tokens' \
        >/etc/atlasfs/gateway.env
    printf '[Service]\nLoadCredential=tokens:/etc/atlasfs/tokens\n' |
        install -D -m 644 /dev/stdin /etc/systemd/system/atlas-gateway.service.d/override.conf
    systemctl daemon-reload
    systemctl --quiet enable --now atlas-gateway
}

use_fstab() {
    atlasctl invite --role client laptop -o /etc/atlasfs/laptop.conf
    mkdir /mnt/{atlas,demand,absent}
    echo '/etc/atlasfs/laptop.conf /mnt/atlas fuse.atlasfs _netdev,nofail,x-systemd.after=atlas-mdm.service 0 0' \
        >>/etc/fstab
    systemctl daemon-reload
    confirm "mount -a mounts, and can be repeated" sh -c 'mount -a && mount -a'
    mkdir /mnt/atlas/quakes
    atlasctl policy set /quakes layout=records replicas=2
    cp earthquakes.csv /mnt/atlas/quakes
    quietly atlasctl sync
    cp "/mnt/atlas/$VIEW" answer
    confirm "a view has rows" grep -q ^2020- answer
    confirm "a job runs" prints "^$(wc -l <earthquakes.csv) " atlasctl job run --app wc /quakes
    confirm "the gateway serves the view" gateway_answers
    confirm "the manager can back up" quietly atlasctl backup /root/backup
    confirm "the doctor finds no problem" quietly atlasctl doctor

    cat >>/etc/fstab <<FSTAB
/etc/atlasfs/laptop.conf /mnt/demand fuse.atlasfs _netdev,x-systemd.automount,x-systemd.idle-timeout=5 0 0
/etc/atlasfs/absent.conf /mnt/absent fuse.atlasfs _netdev,nofail 0 0
FSTAB
    echo '/- /etc/auto.atlasfs --timeout=5 --negative-timeout=5' >/etc/auto.master.d/atlasfs.autofs
    echo '/mnt/autofs -fstype=fuse.atlasfs :/etc/atlasfs/laptop.conf' >/etc/auto.atlasfs
}

# A mount gives the manager a few seconds to answer, which a busy host can keep an emulated one from doing.
check_mounts() {
    confirm "the sites come back after a restart" eventually all_sites_are_up
    confirm "fstab's mount comes back" eventually is_mounted /mnt/atlas
    confirm "it has what was written just before" cmp answer /mnt/atlas/last
    confirm "the gateway comes back" eventually gateway_answers
    confirm "a mount with nofail fails alone" fails is_mounted /mnt/absent
    for point in /mnt/demand /mnt/autofs; do
        confirm "$point waits to be used" fails is_mounted $point
        confirm "$point is mounted on demand" eventually serves $point
        confirm "$point is unmounted when idle" eventually fails is_mounted $point
        confirm "$point is mounted again" eventually serves $point
    done
}

check_upkeep() {
    local pid
    for unit in atlas-mdm atlas-site@oslo; do
        pid=$(pid_of $unit)
        kill -KILL "$pid"
        confirm "$unit is restarted after a crash" eventually was_restarted $unit "$pid"
    done
    local -A pids
    for unit in "${UNITS[@]}"; do pids[$unit]=$(pid_of "$unit"); done
    quietly dpkg --install atlasfs-{manager,site,gateway}_*.deb
    for unit in "${UNITS[@]}"; do
        confirm "an upgrade restarts $unit" eventually was_restarted "$unit" "${pids[$unit]}"
    done
    confirm "the mount outlasts that" serves /mnt/atlas
    confirm "man finds a command's page" prints atlasctl-migrate man --where atlasctl migrate

    systemctl stop autofs mnt-demand.automount mnt-demand.mount mnt-atlas.mount
    quietly dpkg --purge atlasfs atlasfs-{client,manager,site,gateway,common}
    confirm "purging stops the daemons" nothing_runs
    confirm "purging gives updatedb back" fails prints atlasfs dpkg-divert --list
    confirm "purging keeps the catalog and the keys" test -s $ATLAS_FEDERATION/catalog.db -a -s /etc/atlasfs/oslo.conf
}

if [[ ! -e restarted ]]; then
    start_daemons
    use_fstab
    touch restarted
    cp answer /mnt/atlas/last
    systemctl reboot
else
    check_mounts
    check_upkeep
    echo "services: passed"
    systemctl poweroff --force
fi
