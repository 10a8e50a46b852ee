"""Uploads files and batches with the official SDKs on behalf of tests/e2e/documents, which holds the assertions.

The input is a list of {"function", "url", "content"}, with the content in base64. The output has for each of them
{"id"} of what was created, or a description of what the SDK raised.
"""

import base64
import io
import json
import sys

from clients import KEY, MODEL, genai_client, openai, sdk_client, user
from support import describe, emit, stay_on_loopback


def openai_file(url, content):
    return openai(url).files.create(file=("notes.pdf", content), purpose="user_data").id


def openai_batch(url, content):
    client = openai(url)
    file = client.files.create(file=("batch.jsonl", content), purpose="batch")
    return client.batches.create(
        input_file_id=file.id, endpoint="/v1/chat/completions", completion_window="24h"
    ).id


def anthropic(url):
    return sdk_client("anthropic", "Anthropic", base_url=url, api_key=KEY)


def anthropic_file(url, content):
    return anthropic(url).beta.files.upload(file=("notes.pdf", content, "application/pdf")).id


def anthropic_batch(url, content):
    params = {"model": MODEL, "max_tokens": 100, "messages": user(content.decode())}
    return anthropic(url).messages.batches.create(requests=[{"custom_id": "a", "params": params}]).id


def gemini_upload(url, content, mime_type):
    # Without a base URL of its own, the upload goes straight to the address that the provider names.
    config = {"mime_type": mime_type, "http_options": {"base_url": url}}
    return genai_client(url).files.upload(file=io.BytesIO(content), config=config).name


def gemini_file(url, content):
    return gemini_upload(url, content, "application/pdf")


def gemini_batch(url, content):
    return gemini_upload(url, content, "jsonl")


def result_of(call):
    try:
        return {"id": globals()[call["function"]](call["url"], base64.b64decode(call["content"]))}
    except Exception as error:  # noqa: BLE001 (the test judges which one it was)
        return describe(error)


if __name__ == "__main__":
    stay_on_loopback()
    emit([result_of(call) for call in json.load(sys.stdin)])
