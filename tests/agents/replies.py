"""A model's answer or tool call, as the events of each agent's API."""

import json
import uuid
from dataclasses import dataclass

# Short enough to cut every placeholder in two or more.
DELTA_CHARACTERS = 7


@dataclass
class Say:
    text: str
    # The stream rests before the delta that has this word, so that what came before can reach the client.
    rests_before: str | None = None


@dataclass
class Call:
    tool: str
    # Codex's tool takes a program, and the others take an object.
    arguments: str | dict


def deltas(text):
    return [text[at : at + DELTA_CHARACTERS] for at in range(0, len(text), DELTA_CHARACTERS)]


def text_deltas(say):
    if say.rests_before is None:
        return deltas(say.text)
    before, word, after = say.text.partition(say.rests_before)
    return [*deltas(before), word, *deltas(after)]


def new_id(prefix):
    return f"{prefix}_{uuid.uuid4().hex}"


def responses_events(step):
    if isinstance(step, Say):
        empty = {"type": "message", "id": new_id("msg"), "role": "assistant", "content": []}
        item = empty | {"content": [{"type": "output_text", "text": step.text, "annotations": []}]}
        delta = {"type": "response.output_text.delta", "content_index": 0}
        pieces = text_deltas(step)
    else:
        empty = {"type": "custom_tool_call", "id": new_id("ctc"), "call_id": new_id("call")}
        empty |= {"name": step.tool, "input": ""}
        item = empty | {"input": step.arguments}
        delta = {"type": "response.custom_tool_call_input.delta"}
        pieces = deltas(step.arguments)
    response = {"id": new_id("resp"), "object": "response", "status": "in_progress", "output": []}
    usage = {"input_tokens": 9, "output_tokens": 12, "total_tokens": 21}
    whole = response | {"status": "completed", "output": [item], "usage": usage}
    events = [
        {"type": "response.created", "response": response},
        {"type": "response.output_item.added", "output_index": 0, "item": empty},
        *(delta | {"item_id": item["id"], "output_index": 0, "delta": piece} for piece in pieces),
        {"type": "response.output_item.done", "output_index": 0, "item": item},
        {"type": "response.completed", "response": whole},
    ]
    return [event | {"sequence_number": number} for number, event in enumerate(events)]


def anthropic_message(step, model):
    if isinstance(step, Say):
        block, stop_reason = {"type": "text", "text": step.text}, "end_turn"
    else:
        block = {"type": "tool_use", "id": new_id("toolu"), "name": step.tool, "input": step.arguments}
        stop_reason = "tool_use"
    message = {"id": new_id("msg"), "type": "message", "role": "assistant", "model": model}
    usage = {"input_tokens": 9, "output_tokens": 12}
    return message | {"content": [block], "stop_reason": stop_reason, "stop_sequence": None, "usage": usage}


def anthropic_events(step, model):
    message = anthropic_message(step, model)
    if isinstance(step, Say):
        empty = message["content"][0] | {"text": ""}
        pieces = [{"type": "text_delta", "text": piece} for piece in text_deltas(step)]
    else:
        empty = message["content"][0] | {"input": {}}
        pieces = [{"type": "input_json_delta", "partial_json": p} for p in deltas(json.dumps(step.arguments))]
    ending = {"stop_reason": message["stop_reason"], "stop_sequence": None}
    return [
        {"type": "message_start", "message": message | {"content": [], "stop_reason": None}},
        {"type": "content_block_start", "index": 0, "content_block": empty},
        *({"type": "content_block_delta", "index": 0, "delta": piece} for piece in pieces),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": ending, "usage": {"output_tokens": 12}},
        {"type": "message_stop"},
    ]


def gemini_chunk(part, is_last=True):
    candidate = {"content": {"role": "model", "parts": [part]}, "index": 0}
    if not is_last:
        return {"candidates": [candidate]}
    usage = {"promptTokenCount": 9, "candidatesTokenCount": 12, "totalTokenCount": 21}
    return {"candidates": [candidate | {"finishReason": "STOP"}], "usageMetadata": usage}


def gemini_events(step):
    if isinstance(step, Call):
        return [gemini_chunk({"functionCall": {"name": step.tool, "args": step.arguments}})]
    *pieces, last = text_deltas(step)
    return [*(gemini_chunk({"text": piece}, is_last=False) for piece in pieces), gemini_chunk({"text": last})]
