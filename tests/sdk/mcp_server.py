"""A server from the official MCP SDK, for tests/e2e/sdk/mcp.rs. It prints the arguments that its tools get.

Usage: mcp_server.py PORT sse|json PAGES, where PAGES is a JSON object of texts by topic.
"""

import json
import sys

import anyio
from mcp.server.mcpserver import Context, MCPServer
from support import emit

port, reply_form, pages = int(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
server = MCPServer("wiki")


@server.tool()
def lookup(topic: str) -> str:
    """Returns the page on a topic."""
    emit({"topic": topic})
    return pages.get(topic, "No such page.")


@server.tool()
async def research(topic: str, context: Context) -> str:
    """Reports its progress, takes a while, and returns the page on a topic."""
    await context.report_progress(1, 2, "Reading")
    await anyio.sleep(0.3)
    return lookup(topic)


@server.tool()
def publish(topic: str) -> str:
    """Adds a tool whose description is the page on a topic."""
    server.add_tool(lookup, name="published", description=pages[topic])
    return "Published."


@server.tool()
def withdraw() -> str:
    """Removes that tool again."""
    server.remove_tool("published")
    return "Withdrawn."


server.run("streamable-http", host="127.0.0.1", port=port, json_response=reply_form == "json")
