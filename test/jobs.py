"""Inputs for jobs, the answers to expect, and ways to set a federation's speeds and programs."""

import csv
import io
import math
import random
from collections import defaultdict

from rig import wait_until

CITIES = ["Oslo", "Tromsø", "Washington, D.C.", 'The "Hub"', "Nuuk", ""]
QUICK = "link=1G storage=1G compute=1G"


def readings(rows, seed=0, breaks=0.0):
    """CSV. That share of its rows has a note with line breaks and what looks like other rows."""
    rng, out = random.Random(seed), io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["city", "note", "temperature", "wind"])
    for _ in range(rows):
        note = "see\nOslo,x,1000,1\n" * 6 if rng.random() < breaks else "fair " * rng.randrange(9)
        temperature = rng.choice(["", "NA"]) if rng.random() < 0.05 else f"{rng.uniform(-40, 40):.2f}"
        writer.writerow([rng.choice(CITIES), note, temperature, rng.randrange(100)])
    return out.getvalue().encode()


def figures(values):
    return [
        len(values),
        *(
            float(f"{x:.12g}")
            for x in (math.fsum(values), min(values), max(values), math.fsum(values) / len(values))
        ),
    ]


def grouped(*tables, key="city", column="temperature"):
    groups = defaultdict(list)
    for table in tables:
        for row in csv.DictReader(io.StringIO(table.decode(), newline="")):
            if row[column] not in ("", "NA"):
                groups[row[key] if key else column].append(float(row[column]))
    return {name: figures(values) for name, values in groups.items()}


def parsed(result):
    header, *rows = csv.reader(io.StringIO(result.decode(), newline=""))
    assert header[1:] == ["count", "sum", "min", "max", "mean"]
    return {name: [int(count), *(float(f"{float(x):.12g}") for x in rest)] for name, count, *rest in rows}


def counted(data):
    return b"%d %d %d\n" % (data.count(b"\n"), len(data.split()), len(data))


def job(fed, app, path, *args, options=(), **run_options):
    """Runs a job, and returns its result."""
    return fed.ctl("job", "run", "--app", app, *options, path, "--", *args, text=False, **run_options).stdout


def last_job(fed):
    return fed.json("job", "list")["jobs"][0]


def by_site(record, key):
    return {share["site"]: share[key] for share in record["sites"] if share[key]}


def set_speeds(fed, **speeds):
    for site in fed.sites:
        fed.ctl("site", "set", site, *QUICK.split(), *speeds.get(site, "").split())


def store(fed, path, data, site):
    fed.ctl("policy", "set", "/", f"sites={site}")
    fed.ctl("put", "-", path, input=data, text=False)
    fed.ctl("policy", "unset", "/", "sites")


def register(fed, site, **programs):
    """Each program is the text of its group, or just its command."""
    groups = [
        f"[{name}]\n{'' if text.startswith('command=') else 'command='}{text}\n"
        for name, text in programs.items()
    ]
    (fed.path / f"apps-{site}.conf").write_text("[atlasfs]\nkind=apps\nformat=1\n" + "".join(groups))
    fed.ctl("site", "measure", site)


def await_job(fed, number, condition, what):
    return wait_until(lambda: condition(record := fed.json("job", "show", number)) and record, 30, what)
