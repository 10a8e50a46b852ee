"""An agent from the official A2A SDK, for tests/e2e/formats/a2a.rs. It prints the messages that it gets.

Usage: a2a_server.py PORT PAGES, where PAGES is a JSON object of texts by topic. It answers in chunks of five characters.
"""

import json
import sys

import anyio
import uvicorn
from a2a.helpers import new_task_from_user_message
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, AgentSkill, Part
from starlette.applications import Starlette
from support import emit

port, pages = int(sys.argv[1]), json.loads(sys.argv[2])


class Wiki(AgentExecutor):
    async def execute(self, context, event_queue):
        emit({"topic": context.get_user_input()})
        page = pages.get(context.get_user_input(), "No such page.")
        task = new_task_from_user_message(context.message)
        await event_queue.enqueue_event(task)
        updater = TaskUpdater(event_queue, task.id, task.context_id)
        await updater.start_work(updater.new_agent_message([Part(text="Reading")]))
        for start in range(0, len(page), 5):
            part, is_last = Part(text=page[start : start + 5]), start + 5 >= len(page)
            await updater.add_artifact([part], "page", append=start > 0, last_chunk=is_last)
            if start == 800:
                # The first windows of a long page leave before its end is written.
                await anyio.sleep(0.2)
        await updater.complete()

    async def cancel(self, context, event_queue):
        raise NotImplementedError


card = AgentCard(
    name="Wiki",
    description="Looks up pages.",
    version="1",
    capabilities=AgentCapabilities(streaming=True),
    skills=[
        AgentSkill(id="lookup", name="Lookup", description="Returns the page on a topic.", tags=["wiki"])
    ],
    supported_interfaces=[
        AgentInterface(url=f"http://127.0.0.1:{port}/", protocol_binding="JSONRPC", protocol_version="1.0")
    ],
)
handler = DefaultRequestHandler(Wiki(), InMemoryTaskStore(), card)
routes = [
    *create_agent_card_routes(card),
    *create_jsonrpc_routes(handler, "/", enable_v0_3_compat=True),
    *create_rest_routes(handler, enable_v0_3_compat=True),
]
uvicorn.run(Starlette(routes=routes), host="127.0.0.1", port=port, log_level="warning")
