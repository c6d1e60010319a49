"""Hooks for tests/project/openapi.test.js, which writes the plan that PLAN names."""

import json
import os
from collections import Counter
from pathlib import Path

import schemathesis

PLAN = json.loads(Path(os.environ["PLAN"]).read_text())
FORM = "application/x-www-form-urlencoded"
sent = Counter()


def label_of(case):
    """Some requests have another method than their operation."""
    return f"{case.method.upper()} {case.operation.path}"


@schemathesis.hook
def before_call(ctx, case, kwargs):
    label = label_of(case)
    always = PLAN["always"].get(label, {})

    sent[label] += 1
    if sent[label] % 2 == 0:
        for part in always.keys() - {"headers"}:
            if isinstance(generated := getattr(case, part), dict):
                setattr(case, part, {**generated, **always[part]})

    # No generator can sign, so each operation's first request is a prepared one.
    for part, value in PLAN["first"].pop(label, {}).items():
        setattr(case, part, value)
        if part == "body":
            case.media_type = FORM if " /oauth/" in label else "application/json"

    token = PLAN["tokens"].get(label, PLAN["token"])
    case.headers = {
        "Authorization": f"Bearer {token}",
        **always.get("headers", {}),
        **PLAN["headers"].pop(label, {}),
    }

    # The gateway would look up and dial a host named in these fields, so no generated text stays in them.
    for field, choices in PLAN["links"].get(case.operation.path, {}).items():
        if isinstance(case.body, bytes):
            case.body = b"{"
        elif isinstance(case.body, dict) and isinstance(
            text := case.body.get(field), str
        ):
            case.body[field] = (
                text if text in choices else choices[len(text) % len(choices)]
            )


@schemathesis.hook
def after_call(ctx, case, response):
    with open(PLAN["log"], "a") as log:
        print(response.status_code, label_of(case), file=log)
