"""python-blossom as a Blossom client.

Arguments: the server's URL, a text, and secret keys. Each key uploads the text, fetches it and deletes it.
Prints JSON: for each key the text that came back, or the error.
"""

import json
import sys

from python_blossom import BlossomClient
from python_blossom.errors import BlossomError


def round_trip(server: str, text: str, secret: str) -> dict[str, str]:
    with BlossomClient(nsec=secret) as client:
        try:
            sha256 = client.upload_blob(server, data=text.encode())["sha256"]
            fetched = client.get_blob(server, sha256, use_auth=True)
            client.delete_blob(server, sha256)
        except BlossomError as error:
            return {"error": str(error)}
        return {"fetched": fetched.content.decode()}


def main(server: str, text: str, *secrets: str) -> None:
    print(json.dumps([round_trip(server, text, secret) for secret in secrets]))


main(*sys.argv[1:])
