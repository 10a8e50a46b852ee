"""Runs calls in one session of the official MCP client, and prints a line with the outcome of each.

Usage: mcp_client.py URL MODE CALLS, where CALLS is a JSON array of [tool, arguments]. The tool "list" lists tools.
"""

import json
import sys

import anyio
from mcp import Client, MCPError
from support import describe, emit, stay_on_loopback


async def call(client, tool, arguments):
    progress = []

    async def on_progress(_done, _total, message):
        progress.append(message)

    try:
        if tool == "list":
            return {"tools": [tool.name for tool in (await client.list_tools()).tools]}
        result = await client.call_tool(tool, arguments, progress_callback=on_progress)
        return {"text": result.content[0].text, "structured": result.structured_content, "progress": progress}
    except MCPError as error:
        return {"error": describe(error) | {"data": error.data}, "progress": progress}


async def main(url, mode, calls):
    stay_on_loopback()
    async with Client(url, mode=mode, cache=None, read_timeout_seconds=30) as client:
        for tool, arguments in json.loads(calls):
            emit(await call(client, tool, arguments))


anyio.run(main, *sys.argv[1:])
