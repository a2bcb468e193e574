import json
import time
import urllib.error
import urllib.request

import dippi_llm as dl
from tests.support.worlds import world

DATA, Q = world(900)


def begin(formula="y ~ x", label="y", data=DATA, q=Q, **keywords):
    return dl.Labeling(formula, data.drop(columns=label), q, **keywords)


def labeled(labeling, truth, rounds=(40, 30, 30), **keywords):
    for count in rounds:
        labeling.record(truth.loc[labeling.draw(count)], **keywords)
    return labeling


_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(link, body=None, **headers):
    """The status and the body of the page's reply."""
    try:
        with _DIRECT.open(urllib.request.Request(link, body, headers)) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def ask(link, name, body=None):
    """The reply as JSON, or the status of a refusal."""
    data = None if body is None else json.dumps(body).encode()
    status, reply = fetch(link + name, data, **{"Content-Type": "application/json"})
    return json.loads(reply) if status == 200 else status


def next_view(link):
    """Once no rows are on their way."""
    for _ in range(3000):
        view = ask(link, "view")
        assert not view["problem"]
        if view["row"] or view["ending"] or view["awaitsOthers"]:
            return view
        time.sleep(0.02)
    raise TimeoutError


def label_by_row(link, answer, most=1000):
    """As a program does. `answer` is called with each row's number. Returns the rows."""
    rows = []
    while len(rows) < most and (row := next_view(link)["row"]):
        assert ask(link, "label", {"row": row["id"], "answer": answer(row["id"])})["last"]
        rows.append(row["id"])
    return rows
