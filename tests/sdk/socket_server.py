"""A server for OpenAI's Responses and Realtime sockets and for Gemini Live, which says what it is told to."""

import itertools
import json

from websockets import ConnectionClosed

IDS = itertools.count()


class Server:
    def __init__(self):
        self.answer = ""
        self.received = []
        self.connections = 0

    async def handle(self, socket):
        self.connections += 1
        path = socket.request.path.partition("?")[0]
        try:
            if path.endswith("/realtime"):
                session = {"type": "realtime", "id": "sess_1", "instructions": "Be brief."}
                await socket.send(
                    json.dumps({"type": "session.created", "event_id": "e", "session": session})
                )
            async for text in socket:
                message = json.loads(text)
                self.received.append(message)
                if path.endswith("/responses"):
                    replies = map(json.dumps, responses(self.answer))
                elif path.endswith("/realtime"):
                    replies = map(json.dumps, realtime(message, self.answer))
                else:
                    replies = (json.dumps(reply, indent=2).encode() for reply in live(message, self.answer))
                for reply in replies:
                    await socket.send(reply)
        except ConnectionClosed:
            pass  # A refusal closes Gemini's socket.


def deltas(text):
    return [text[at : at + 4] for at in range(0, len(text), 4)]


def responses(answer):
    response = {"id": f"resp_{next(IDS)}", "object": "response", "output": []}
    item = {"id": "msg_1", "type": "message", "role": "assistant", "content": []}
    whole = item | {"content": [{"type": "output_text", "text": answer, "annotations": []}]}
    place = {"item_id": item["id"], "output_index": 0, "content_index": 0}
    yield {"type": "response.created", "response": response}
    yield {"type": "response.output_item.added", "output_index": 0, "item": item}
    for delta in deltas(answer):
        yield {"type": "response.output_text.delta", "delta": delta} | place
    yield {"type": "response.output_item.done", "output_index": 0, "item": whole}
    yield {"type": "response.completed", "response": response | {"output": [whole]}}


def realtime(message, answer):
    if message["type"] == "conversation.item.create":
        yield {"type": "conversation.item.added", "item": message["item"] | {"id": f"item_{next(IDS)}"}}
    if message["type"] != "response.create":
        return
    response = {"id": f"resp_{next(IDS)}", "object": "realtime.response", "output": []}
    item = {"id": f"item_{next(IDS)}", "type": "message", "role": "assistant", "content": []}
    whole = item | {"content": [{"type": "output_text", "text": answer}]}
    place = {"response_id": response["id"], "output_index": 0}
    of_part = place | {"item_id": item["id"], "content_index": 0}
    yield {"type": "response.created", "response": response}
    yield {"type": "response.output_item.added", "item": item} | place
    yield {"type": "conversation.item.added", "item": item}
    for delta in deltas(answer):
        yield {"type": "response.output_text.delta", "delta": delta} | of_part
    yield {"type": "response.output_text.done", "text": answer} | of_part
    yield {"type": "conversation.item.done", "item": whole}
    yield {"type": "response.output_item.done", "item": whole} | place
    yield {"type": "response.done", "response": response | {"status": "completed", "output": [whole]}}


def live(message, answer):
    if "setup" in message:
        yield {"setupComplete": {}}
        return
    for delta in deltas(answer):
        yield {"serverContent": {"modelTurn": {"parts": [{"text": delta}]}}}
    yield {"serverContent": {"generationComplete": True}}
    yield {"serverContent": {"turnComplete": True}, "usageMetadata": {"totalTokenCount": 21}}
