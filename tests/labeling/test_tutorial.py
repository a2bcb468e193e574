"""The tutorial, as it is written, on the embedded model."""

import json
import re
import urllib.request

import pandas as pd

from tests.test_docs import ROOT, blocks, run_page

PAGE = ROOT / "docs" / "tutorial.md"


def test_the_tutorial_from_end_to_end(label, tmp_path):
    assert re.search(r"tone ~ 1 .*\n\d+ labeled", run_page(PAGE, tmp_path))
    assert "tone ~ age" in (tmp_path / "report.html").read_text(encoding="utf-8")

    (line,) = (code for code in blocks(PAGE, "sh") if code.startswith("dippi label"))
    served = label(line.removeprefix("dippi label"))
    truth = pd.read_csv(tmp_path / "reviews.csv").groupby("review")["truth"].median()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(name, **body):
        data, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(served.links[0] + name, data if body else None, headers)
        with opener.open(request) as reply:
            return reply.read().decode()

    while not (view := json.loads(ask("view")))["ending"]:
        assert view["problem"] is None
        if row := view["row"]:
            ask("label", row=row["id"], answer=int(truth[row["texts"][0]["text"]]) - 1)
    assert view["ending"] == "width"
    assert view["progress"]["labels"] < 250
    assert "tone ~ 1" in served.process.stdout.readline()
