"""rust-nostr as the client of relays that want NIP-42. Its input and output are those of guarded-client.js."""

import asyncio
import json
import os
import sys
from datetime import timedelta

from nostr_sdk import (
    ClientBuilder,
    Event,
    Filter,
    Keys,
    NostrSdkError,
    RelayUrl,
    ReqTarget,
    SignerAuthenticator,
    uniffi_set_event_loop,
)

PATIENCE = timedelta(seconds=30)


async def read(client, wanted: dict) -> list[str]:
    target = ReqTarget.auto([Filter.from_json(json.dumps(wanted))])
    try:
        events = await client.fetch_events(target, PATIENCE)
    except NostrSdkError:
        return []
    return [event.id().to_hex() for event in events]


async def write(client, event: dict) -> str | None:
    signed = Event.from_json(json.dumps(event))
    output = await client.send_event(signed, ok_timeout=PATIENCE)
    return None if output.success else " ".join(output.failed.values())


async def visit(wish: dict) -> dict:
    authenticator = SignerAuthenticator(Keys.parse(wish["secret"]))
    client = ClientBuilder().authenticator(authenticator).build()
    await client.add_relay(RelayUrl.parse(wish["url"]))
    await client.connect(PATIENCE)
    ids, refusal = await asyncio.gather(
        read(client, wish["filter"]), write(client, wish["event"])
    )
    return {"read": ids, "refusal": refusal}


async def main() -> None:
    uniffi_set_event_loop(asyncio.get_running_loop())
    results = await asyncio.gather(*map(visit, json.load(sys.stdin)))
    print(json.dumps(results), flush=True)
    # The library's threads go on calling Python, which crashes one that is shutting down.
    os._exit(0)


asyncio.run(main())
