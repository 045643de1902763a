"""Twelve agents in six groups, in network namespaces, through a partition and its healing."""

import json

import pytest

import rig
import tables
from hosts import Switch
from tables import View, csv, readings, rows_of

pytestmark = pytest.mark.root

GROUPS = {f"{group}{number}": group for group in "abcdef" for number in (1, 2)}
ROWS, LATER = readings(300, seed=6), readings(100, seed=7)


class Edges:
    def __init__(self, switch, fed):
        self.fed = fed
        self.hosts = {name: switch.add_host() for name in ("manager", *GROUPS)}
        with self.hosts["manager"].entered():
            fed.up("--listen", self.hosts["manager"].address)
        for name in GROUPS:
            (root := fed.site_root(name)).mkdir(parents=True)
            self.ctl("invite", "--role", "site", name, "-o", credentials := fed.dir / f"{name}.conf")
            with self.hosts[name].entered():
                fed.spawn("atlas-site", "--join", credentials, "--root", root)
        rig.wait_until(lambda: self.up() == set(GROUPS), 60, "the sites to join")
        self.addresses = {site["name"]: site["address"] for site in self.status()}
        for name, group in GROUPS.items():
            self.ctl("site", "set", name, f"group={group}")

    def ctl(self, *args, at="manager", **options):
        with self.hosts[at].entered():
            return self.fed.ctl(*args, **options)

    def status(self):
        return json.loads(self.ctl("--json", "status").stdout)["sites"]

    def up(self):
        return {site["name"] for site in self.status() if site["state"] == "up"}

    def query(self, site, view, *args, **options):
        """As a user at that site."""
        return self.ctl(
            "query", "--via", f"{site}={self.addresses[site]}", f"/{view}", *args, at=site, **options
        )

    def report(self, site, view):
        return json.loads(self.query(site, view, "--explain", "--json").stdout)

    def settle(self, sites):
        tables.await_gossip(
            lambda site: self.query(site, "+time=1999.csv", "--explain", "--json", check=False), sites, 60
        )


def test_sites_answer_on_both_sides_of_a_partition_and_agree_after_it():
    with Switch() as switch, rig.Federation(sites=()) as fed:
        edges = Edges(switch, fed)
        edges.ctl("config", "repair_after=1h")
        edges.ctl("policy", "set", "/", "layout=records", "placement=geo", "precision=1", "replicas=2")
        edges.ctl("put", "-", "/first.csv", input=csv(ROWS), text=False)
        edges.ctl("sync")
        edges.settle(list(GROUPS))
        chunks = json.loads(edges.ctl("--json", "where", "/").stdout)["objects"]
        cells = {
            GROUPS[each["site"]]: View(tables.cell_term(each["geohash"][0]))
            for each in chunks
            if each["geohash"]
        }
        for group, view in cells.items():
            assert edges.report("a1", view.name)["asked"] == [f"{group}1", f"{group}2"]
        assert edges.query("f2", "+.csv", text=False).stdout == csv(ROWS)

        leader = edges.report("b1", "+.csv")["graph"]["leader"]
        (heir,) = {"b1", "b2"} - {leader}
        island = ["a1", "a2", leader]
        mainland = sorted(set(GROUPS) - set(island))
        with switch.split_off([edges.hosts[name] for name in island]):
            for group in "ab":
                assert rows_of(edges.query("a2", cells[group].name, text=False).stdout) == cells[group].scan(
                    ROWS
                )
            assert "cannot reach c1, c2" in edges.query("a2", cells["c"].name, check=False).stderr
            rig.wait_until(lambda: edges.up() == set(mainland), what="the manager to miss the island")
            edges.ctl("put", "-", "/later.csv", input=csv(LATER), text=False)
            edges.ctl("sync", "/later.csv")
            edges.settle(mainland)
            assert edges.report(heir, cells["c"].name)["graph"]["leader"] == heir
            assert rows_of(edges.query(heir, cells["c"].name, text=False).stdout) == cells["c"].scan(
                ROWS + LATER
            )
            assert edges.report("a1", cells["a"].name)["age_seconds"] > 4

        edges.settle(list(GROUPS))
        assert edges.query("a1", "+.csv", text=False).stdout == csv(ROWS + LATER)
        assert edges.report(heir, "+.csv")["graph"]["leader"] == leader
