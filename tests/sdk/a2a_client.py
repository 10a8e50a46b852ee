"""Sends messages with the official A2A client, and prints a line of outcomes for each way to reach an agent.

Usage: a2a_client.py URL TOPICS, where TOPICS is a JSON array of the messages' texts.
"""

import itertools
import json
import sys

import anyio
import httpx
from a2a.client import A2ACardResolver, ClientConfig, create_client
from a2a.helpers import get_artifact_text, new_text_message
from a2a.types import AgentInterface, Role, SendMessageRequest
from a2a.utils.errors import A2AError
from support import describe, emit, stay_on_loopback


async def ask(client, topic):
    text = ""
    request = SendMessageRequest(message=new_text_message(topic, role=Role.ROLE_USER))
    try:
        async for event in client.send_message(request):
            for artifact in [*event.task.artifacts, event.artifact_update.artifact]:
                text += get_artifact_text(artifact, delimiter="")
    except A2AError as error:
        return {"text": text, "error": describe(error)}
    return {"text": text}


async def main(url, topics):
    stay_on_loopback()
    async with httpx.AsyncClient(timeout=30) as http:
        card = await A2ACardResolver(http, url).get_agent_card()
        for version, binding, streaming in itertools.product(
            ["1.0", "0.3"], ["JSONRPC", "HTTP+JSON"], [True, False]
        ):
            # The agent's card has its own address, which would lead around Envoy.
            del card.supported_interfaces[:]
            card.supported_interfaces.append(
                AgentInterface(url=url, protocol_binding=binding, protocol_version=version)
            )
            config = ClientConfig(
                streaming=streaming, httpx_client=http, supported_protocol_bindings=[binding]
            )
            client = await create_client(card, config)
            outcomes = [await ask(client, topic) for topic in json.loads(topics)]
            emit({"version": version, "binding": binding, "streaming": streaming, "outcomes": outcomes})


anyio.run(main, *sys.argv[1:])
