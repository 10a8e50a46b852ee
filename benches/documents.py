"""How fast a PDF is read, beside pdftotext, and what it costs when it comes a second time."""

import base64
import json
import random
import subprocess
import time
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from .gateways import OURS, PEER_ENVIRONMENT, PEERS, Gateway, Mocks, chat_body, message, ours
from .processes import RELEASE, Process, require
from .report import Report

PAGES = 100
LINES_ON_A_PAGE = 45
WORDS_ON_A_LINE = 12
REPEATS = 5
SENTENCE = "The keeper climbed the stairs wiped the lens and wrote down the weather before dawn"


def documents(mocks: Mocks, _: list[Gateway], report: Report) -> None:
    times = []
    for pages in [PAGES, 10 * PAGES]:
        pdf = _pdf(pages)
        seconds, output = _time([RELEASE / "airs-extproc", "__read-document", str(len(pdf))], {}, pdf)
        peer_seconds, peer_output = _time([PEERS / "usr/bin/pdftotext", "-", "-"], PEER_ENVIRONMENT, pdf)
        words = json.loads(output)["Ok"]["text"].split()
        require(len(words) == pages * LINES_ON_A_PAGE * WORDS_ON_A_LINE, "some words were not read")
        require(sorted(words) == sorted(peer_output.split()), "pdftotext read other words")
        report.add(f"Reading a PDF of {pages:,} pages, ms", OURS, seconds * 1000)
        report.add(f"Reading a PDF of {pages:,} pages, times pdftotext's time", OURS, seconds / peer_seconds)
        times.append(seconds)
    report.at_most(f"Reading a PDF of {PAGES} pages, s", times[0], 1)
    report.at_most("Ten times the pages: times the time", times[1] / times[0], 12)
    _second_turn(mocks, report)


def _second_turn(mocks: Mocks, report: Report) -> None:
    data = "data:application/pdf;base64," + base64.b64encode(_pdf(PAGES)).decode()
    with_file = {"role": "user", "content": [{"type": "file", "file": {"file_data": data}}]}
    turns = [message("assistant", "Answer.", 200), message("user", "Question.", 200)]
    with mocks.running(), ours(mocks) as gateway:
        assert gateway.guard
        gateway.chat(chat_body([with_file]))
        faults = _page_faults_of_children(gateway.guard)
        require(faults > 0 and mocks.take_counts()[1] > PAGES * 2000, "the PDF was not scanned")

        # The same turn without the PDF, in other words of the same length, shows what the rest costs.
        gateway.chat(chat_body([message("assistant", "Reply..", 200), message("user", "Inquiry..", 200)]))
        without_pdf = mocks.take_counts()[1]
        gateway.chat(chat_body([with_file, *turns]))
        report.at_most("A PDF's second turn: billed characters", mocks.take_counts()[1] - without_pdf, 0)
        was_read = _page_faults_of_children(gateway.guard) > faults
        report.at_most("A PDF's second turn: extractions", int(was_read), 0)


def _page_faults_of_children(process: Process) -> int:
    """This grows with each child that has ended, however short its life was."""
    return int(Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[8])


def _time(command: Sequence[str | Path], environment: Mapping[str, str], pdf: bytes) -> tuple[float, str]:
    """The median time from the start of a process to its end, and what it printed."""
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        process = subprocess.run(command, input=pdf, env=environment, capture_output=True, check=False)
        times.append(time.perf_counter() - began)
        require(process.returncode == 0, f"{command[0]} ended with {process.returncode}")
    return median(times), process.stdout.decode()


def _pdf(pages: int) -> bytes:
    """Compressed pages whose words are set apart by gaps and not by spaces, as TeX does it."""
    choices, words = random.Random(1), SENTENCE.split()

    def line() -> str:
        return (
            "[" + " -300 ".join(f"({word})" for word in choices.choices(words, k=WORDS_ON_A_LINE)) + "] TJ T*"
        )

    kids = " ".join(f"{4 + 2 * page} 0 R" for page in range(pages))
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        f"<< /Type /Pages /Count {pages} /Kids [{kids}] /MediaBox [0 0 612 792] >>".encode(),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Times-Roman >>",
    ]
    for page in range(pages):
        lines = "\n".join(line() for _ in range(LINES_ON_A_PAGE))
        content = zlib.compress(f"BT /F1 11 Tf 14 TL 72 720 Td\n{lines}\nET".encode())
        resources = "/Resources << /Font << /F1 3 0 R >> >>"
        objects.append(f"<< /Type /Page /Parent 2 0 R {resources} /Contents {5 + 2 * page} 0 R >>".encode())
        objects.append(
            b"<< /Filter /FlateDecode /Length %d >>\nstream\n%b\nendstream" % (len(content), content)
        )

    file, table = bytearray(b"%PDF-1.7\n"), b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for number, source in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(file)
        file += b"%d 0 obj\n%b\nendobj\n" % (number, source)
    trailer = b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n" % (len(objects) + 1, len(file))
    return bytes(file) + table + trailer
