"""Plays the same turns with each SDK's socket client, and prints a line for each client.

Usage: sockets.py SERVER_PORT GATEWAY TURNS. The gateway is an address that speaks TLS, and TURNS is a JSON array of
[prompt, answer].
"""

import asyncio
import json
import sys

from google import genai
from openai import AsyncOpenAI
from socket_server import Server
from support import describe, emit, stay_on_loopback
from websockets.asyncio.server import serve

KEY = "made-up-key"


async def openai_responses(url, prompts):
    async with AsyncOpenAI(api_key=KEY, base_url=f"{url}/v1").responses.connect() as connection:
        for prompt in prompts:
            await connection.response.create(model="m", input=prompt)
            yield await read_openai_events(connection, ("response.completed", "error"))


async def openai_realtime(url, prompts):
    async with AsyncOpenAI(api_key=KEY, base_url=f"{url}/v1").realtime.connect(model="m") as connection:
        await connection.session.update(session={"type": "realtime", "output_modalities": ["text"]})
        for prompt in prompts:
            content = [{"type": "input_text", "text": prompt}]
            await connection.conversation.item.create(
                item={"type": "message", "role": "user", "content": content}
            )
            outcome = await read_openai_events(connection, ("conversation.item.added", "error"))
            if "error" not in outcome:
                await connection.response.create()
                outcome = await read_openai_events(connection, ("response.done",))
            yield outcome


async def read_openai_events(connection, last_types):
    """These SDKs hand an error over as an event, and raise nothing."""
    outcome = {"text": ""}
    async for event in connection:
        if event.type == "response.output_text.delta":
            outcome["text"] += event.delta
        if event.type == "error":
            outcome["error"] = {"code": event.error.code, "message": event.error.message}
        if event.type in last_types:
            return outcome
    raise RuntimeError("the socket has closed")


async def gemini_live(url, prompts):
    client = genai.Client(api_key=KEY, http_options={"base_url": url})
    while True:
        outcome = {"text": ""}
        try:
            async with client.aio.live.connect(
                model="m", config={"response_modalities": ["TEXT"]}
            ) as session:
                for prompt in prompts:
                    await session.send_client_content(turns={"role": "user", "parts": [{"text": prompt}]})
                    async for message in session.receive():
                        outcome["text"] += message.text or ""
                    yield outcome
                    outcome = {"text": ""}
                return
        except genai.errors.APIError as error:
            yield outcome | {"error": describe(error)}


def prompts_of(turns, server):
    for prompt, server.answer in turns:
        yield prompt


async def main(port, gateway, turns):
    stay_on_loopback()
    for client in (openai_responses, openai_realtime, gemini_live):
        server = Server()
        async with serve(server.handle, "127.0.0.1", int(port)), asyncio.timeout(30):
            prompts = prompts_of(json.loads(turns), server)
            outcomes = [outcome async for outcome in client(f"https://{gateway}", prompts)]
        report = {"outcomes": outcomes, "server_received": server.received, "connections": server.connections}
        emit({"client": client.__name__} | report)


asyncio.run(main(*sys.argv[1:]))
