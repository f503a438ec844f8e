#!/usr/bin/env python3
"""Hold a slotd ticket around a query, with the standard library alone.

    SLOTD_SERVER=http://127.0.0.1:7070 examples/python/ticket.py [SECONDS]

It talks to one address. Put a load balancer over the leaders, and a ticket
outlives any one of them.
"""

import contextlib
import http.client
import json
import os
import sys
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from typing import TypedDict

SERVER = os.environ.get("SLOTD_SERVER", "http://127.0.0.1:7070")
LEASE = 10  # seconds


class Node(TypedDict):
    name: str
    memory_bytes: int


class Reply(TypedDict):
    id: str
    nodes: list[Node]


class SlotdError(Exception):
    """code is one of the API's, such as queue_timeout, lost or unavailable."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"{code}: {message}")
        self.code = code


def call(method: str, path: str, body: Mapping[str, object], timeout: float) -> Reply:
    request = urllib.request.Request(f"{SERVER}/v1/{path}", json.dumps(body).encode(), method=method)
    if token := os.environ.get("SLOTD_TOKEN"):
        request.add_header("Authorization", f"Bearer {token}")
    try:
        try:
            with urllib.request.urlopen(request, timeout=timeout) as response:
                reply: Reply = json.load(response)
                return reply
        except urllib.error.HTTPError as refusal:
            error = json.load(refusal)["error"]
            raise SlotdError(error["code"], error["message"]) from None
    except (OSError, http.client.HTTPException, ValueError, KeyError) as failure:
        raise SlotdError("unavailable", f"{SERVER}: {failure}") from failure


class Ticket:
    """A running query's admission."""

    def __init__(self, reply: Reply) -> None:
        self.id, self.nodes = reply["id"], reply["nodes"]
        self._failure = SlotdError("lost", "its lease has passed")
        self._valid_until = 0.0
        self._released = threading.Event()

    def check(self) -> None:
        """Call this between the steps of a query. It raises once the query must stop."""
        if time.monotonic() >= self._valid_until:
            raise self._failure

    def _renew(self) -> None:
        sent = time.monotonic()  # The lease counts from here, not from the reply.
        try:
            self.nodes = call("POST", f"tickets/{self.id}/renew", {}, LEASE / 3)["nodes"]
            self._valid_until = sent + LEASE
        except SlotdError as error:
            self._failure = error
            if error.code != "unavailable":
                self._valid_until = 0.0

    def _keep_alive(self) -> None:
        while not self._released.wait(1) and time.monotonic() < self._valid_until:
            self._renew()


@contextlib.contextmanager
def admit(timeout: int = 600, **query: str | int) -> Iterator[Ticket]:
    """Wait for a ticket, renew it while the block runs, and release it after."""
    # With confirm_end, a cancelled ticket keeps its slots until the block has stopped.
    request = {**query, "timeout": f"{timeout}s", "lease": f"{LEASE}s", "confirm_end": True}
    ticket = Ticket(call("POST", "tickets", request, timeout + 5))
    ending: dict[str, object] = {"holder": True}
    try:
        ticket._renew()  # After a long wait, only this tells when the lease began.
        ticket.check()
        threading.Thread(target=ticket._keep_alive, daemon=True).start()
        yield ticket
    except BaseException as error:
        ending.update(outcome="failed", message=ascii(error)[:1000])
        raise
    finally:
        ticket._released.set()
        with contextlib.suppress(SlotdError):  # Its lease ends it otherwise.
            call("DELETE", f"tickets/{ticket.id}", ending, 5)


def main(seconds: float) -> None:
    with admit(org="acme", user="ana", stream="nginx", scan_bytes=100 << 30) as ticket:
        print(ticket.id, "runs on", ", ".join(node["name"] for node in ticket.nodes), flush=True)
        for _ in range(round(seconds * 10)):
            ticket.check()
            time.sleep(0.1)  # A step of the query.


if __name__ == "__main__":
    try:
        main(float(sys.argv[1]) if len(sys.argv) > 1 else 1)
    except SlotdError as error:
        sys.exit(str(error))
