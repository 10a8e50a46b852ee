"""What one client's flood costs another, with a quota of 20 scans a second and a scanner that takes 300 ms."""

import time
from concurrent.futures import ThreadPoolExecutor

from .gateways import CHAT_PATH, HEADERS, OURS, Gateway, Mocks, chat_body, message, ours
from .processes import require
from .report import Report

FLOOD_CONNECTIONS = 150
FLOOD_SECONDS = 12
BYSTANDER = "Another client's slowest exchange during a flood, s"


def flood(mocks: Mocks, _: list[Gateway], report: Report) -> None:
    policy = {"app_user": {"header": "x-user"}}
    with (
        mocks.running("--latency-ms", "300"),
        ours(mocks, policy, scans_a_second=20) as gateway,
        ThreadPoolExecutor(FLOOD_CONNECTIONS) as pool,
    ):
        end = time.monotonic() + FLOOD_SECONDS

        def keep_asking(connection: int) -> None:
            while time.monotonic() < end:
                _ask(gateway, "flooder", f"{connection} {time.monotonic()}")
                time.sleep(0.05)

        flooders = [pool.submit(keep_asking, connection) for connection in range(FLOOD_CONNECTIONS)]
        time.sleep(2)
        times = []
        while (began := time.monotonic()) < end - 2:
            require(_ask(gateway, "bystander", str(began)) == 200, "the other client was refused")
            times.append(time.monotonic() - began)
        for flooder in flooders:
            flooder.result()
    report.add(BYSTANDER, OURS, max(times))
    report.at_most(BYSTANDER, max(times), 1.5)


def _ask(gateway: Gateway, user: str, label: str) -> int:
    connection = gateway.connect()
    connection.request(
        "POST", CHAT_PATH, chat_body([message("user", label, 400)]), HEADERS | {"x-user": user}
    )
    response = connection.getresponse()
    response.read()
    return response.status
