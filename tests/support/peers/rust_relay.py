"""rust-nostr's relay on a loopback port: rust_relay.py PORT [--nip42] [--import].

It refuses events over 64 KiB. With --import it keeps a database in the working folder,
and also takes one event of any size from each line of its standard input.
"""

import asyncio
import sys

from nostr_sdk import (
    Event,
    LocalRelayBuilder,
    LocalRelayBuilderNip42,
    LocalRelayBuilderNip42Mode,
    NostrLmdb,
    RateLimit,
    uniffi_set_event_loop,
)


async def serve(port: int, nip42: bool, imports: bool) -> None:
    limit = RateLimit(max_reqs=20, notes_per_minute=100_000)
    builder = LocalRelayBuilder().addr("127.0.0.1").port(port).rate_limit(limit)
    if nip42:
        mode = LocalRelayBuilderNip42Mode.BOTH
        builder = builder.nip42(LocalRelayBuilderNip42(mode=mode))
    if imports:
        uniffi_set_event_loop(asyncio.get_running_loop())
        database = await NostrLmdb.open("events")
        builder = builder.database(database)
    relay = builder.build()
    await relay.run()
    while imports and (line := await asyncio.to_thread(sys.stdin.readline)):
        event = Event.from_json(line)
        await database.save_event(event)
        relay.notify_event(event)
        print(event.id().to_hex(), flush=True)
    await asyncio.Event().wait()


asyncio.run(serve(int(sys.argv[1]), "--nip42" in sys.argv, "--import" in sys.argv))
