"""rust-nostr as a NIP-46 client. Its arguments and output are those of client.js."""

import asyncio
import json
import os
import secrets
import sys
from datetime import timedelta
from urllib.parse import urlencode

from nostr_sdk import EventBuilder, Keys, Kind, NostrConnect, NostrConnectUri


def invitation(keys: Keys, relay: str) -> str:
    query = {
        "relay": relay,
        "secret": secrets.token_hex(16),
        "metadata": json.dumps({"name": "rust-nostr"}),
    }
    return f"nostrconnect://{keys.public_key().to_hex()}?{urlencode(query)}"


async def pair_and_sign(start: str, content: str) -> None:
    keys = Keys.generate()
    uri = start if start.startswith("bunker://") else invitation(keys, start)
    print(json.dumps({"uri": uri}), flush=True)
    signer = NostrConnect(NostrConnectUri.parse(uri), keys, timedelta(seconds=60), None)
    pubkey = await signer.get_public_key_async()
    unsigned = EventBuilder(Kind(1), content).finalize_unsigned(pubkey)
    event = await signer.sign_event_async(unsigned)
    result = {"pubkey": pubkey.to_hex(), "event": json.loads(event.as_json())}
    print(json.dumps(result), flush=True)
    # The library's threads go on calling Python, which crashes one that is shutting down.
    os._exit(0)


asyncio.run(pair_and_sign(*sys.argv[1:]))
