"""The check of layers that `make lint` runs, on small trees made for it."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "layers.py"


def function(name, body=""):
    return f"void {name}(void)\n{{\n    {body}\n}}\n"


def check(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return subprocess.run([sys.executable, SCRIPT, root], capture_output=True, text=True, check=False)


def test_uses_of_lower_layers_pass_and_comments_are_no_uses(tmp_path):
    files = {
        "mdm/catalog/low.c": function("low_run", '/* high_run() */ puts("high_run()"); ops->high_run();'),
        "mdm/service/high.c": '#include "base/io.h"\n' + function("high_run", "low_run();"),
    }
    result = check(tmp_path, files)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"base/a.c": '#include "geo/b.h"\n'}, "base/a.c includes geo/b.h"),
        ({"mdm/core/a.c": '#include "client/client.h"\n'}, "mdm/core/a.c includes client/client.h"),
        ({"mdm/core/a.h": '#include "mdm/packs/b.h"\n'}, "mdm/core/a.h includes mdm/packs/b.h"),
        (
            {"mdm/core/a.h": "void b_run(void);\n", "mdm/packs/b.c": function("b_run")},
            "mdm/core/a.h uses b_run() of mdm/packs/b.c",
        ),
        (
            {
                "cli/commands/a.c": function("a_run", "b_run();"),
                "cli/commands/b.c": function("b_run", "a_run();"),
            },
            "call each other in a circle",
        ),
        ({"mdm/jobs/a.c": function("a_run", "store_run(s, q);")}, "mdm/jobs/a.c runs SQL with store_run()"),
        ({"mdm/stray.c": '#include "mdm/core/a.h"\n'}, "mdm/stray.c is in no layer"),
    ],
)
def test_use_that_goes_upward_or_sideways_is_named(tmp_path, files, complaint):
    result = check(tmp_path, files)
    assert result.returncode == 1
    assert complaint in result.stderr
