"""python-caldav as a calendar client.

Arguments: the server's URL, a password, and `add SUMMARY`, `list` or `read CALENDAR_URL`.
Prints JSON: the calendars' URLs and their events' summaries, or the name of the error.
"""

import json
import sys
from datetime import UTC, datetime

from caldav import DAVClient
from caldav.lib.error import DAVError


def act(client: DAVClient, action: str, argument: str = "") -> dict[str, list[str]]:
    if action == "add":
        calendar = client.principal().make_calendar(name="Work", cal_id="work")
        calendar.add_event(dtstart=datetime(2030, 1, 1, tzinfo=UTC), summary=argument)
    if action == "read":
        calendars = [client.calendar(url=argument)]
    else:
        calendars = client.principal().calendars()
    return {
        str(calendar.url): [
            str(event.component["summary"]) for event in calendar.events()
        ]
        for calendar in calendars
    }


def main(url: str, password: str, *action: str) -> None:
    with DAVClient(url=url, username="anything", password=password) as client:
        try:
            print(json.dumps(act(client, *action)))
        except DAVError as error:
            print(json.dumps({"error": type(error).__name__}))


main(*sys.argv[1:])
