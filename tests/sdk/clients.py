"""One generator for each way of calling a model, used as its SDK's manual shows. Each yields the reply's text.

SDKs are imported on first use, since each takes a second or more. Retries are off, so one call is one request.
"""

import json
from functools import cache

MODEL = "sample-model"
KEY = "sample-key"


def user(prompt):
    return [{"role": "user", "content": prompt}]


@cache
def sdk_client(module, name, **options):
    return getattr(__import__(module), name)(max_retries=0, **options)


def openai(url):
    return sdk_client("openai", "OpenAI", base_url=f"{url}/v1", api_key=KEY)


def chat(client, prompt, stream):
    reply = client.chat.completions.create(model=MODEL, messages=user(prompt), stream=stream)
    if stream:
        yield from (chunk.choices[0].delta.content for chunk in reply)
    else:
        yield reply.choices[0].message.content


def openai_chat(url, prompt, stream):
    yield from chat(openai(url), prompt, stream)


def azure_chat(url, prompt, stream):
    client = sdk_client("openai", "AzureOpenAI", azure_endpoint=url, api_key=KEY, api_version="2024-10-21")
    yield from chat(client, prompt, stream)


def openai_chat_helper(url, prompt, stream):
    completions = openai(url).chat.completions
    if not stream:
        yield completions.parse(model=MODEL, messages=user(prompt)).choices[0].message.content
        return
    with completions.stream(model=MODEL, messages=user(prompt)) as events:
        deltas = (event.delta for event in events if event.type == "content.delta")
        yield from agreeing(deltas, lambda: events.get_final_completion().choices[0].message.content)


def openai_completions(url, prompt, stream):
    reply = openai(url).completions.create(model=MODEL, prompt=prompt, stream=stream)
    yield from (chunk.choices[0].text for chunk in (reply if stream else [reply]))


def openai_responses(url, prompt, stream):
    reply = openai(url).responses.create(model=MODEL, input=prompt, stream=stream)
    yield from response_deltas(reply) if stream else [reply.output_text]


def openai_responses_helper(url, prompt, stream):
    responses = openai(url).responses
    if not stream:
        yield responses.parse(model=MODEL, input=prompt).output_text
        return
    with responses.stream(model=MODEL, input=prompt) as events:
        yield from agreeing(response_deltas(events), lambda: events.get_final_response().output_text)


def response_deltas(events):
    return (event.delta for event in events if event.type == "response.output_text.delta")


def messages(client, prompt, stream):
    request = {"model": MODEL, "max_tokens": 1024, "messages": user(prompt)}
    if not stream:
        yield client.messages.create(**request).content[0].text
        return
    with client.messages.stream(**request) as events:
        yield from agreeing(events.text_stream, lambda: events.get_final_message().content[0].text)


def anthropic(url, prompt, stream):
    yield from messages(sdk_client("anthropic", "Anthropic", base_url=url, api_key=KEY), prompt, stream)


def anthropic_foundry(url, prompt, stream):
    client = sdk_client("anthropic", "AnthropicFoundry", base_url=f"{url}/anthropic", api_key=KEY)
    yield from messages(client, prompt, stream)


def anthropic_vertex(url, prompt, stream):
    options = {"base_url": f"{url}/v1", "region": "global", "project_id": "sample", "access_token": KEY}
    yield from messages(sdk_client("anthropic", "AnthropicVertex", **options), prompt, stream)


def anthropic_bedrock(url, prompt, stream):
    client = sdk_client("anthropic", "AnthropicBedrock", base_url=url, aws_region="us-east-1", api_key=KEY)
    yield from messages(client, prompt, stream)


@cache
def genai_client(url):
    from google import genai

    return genai.Client(api_key=KEY, http_options={"base_url": url})


def gemini(url, prompt, stream):
    models = genai_client(url).models
    if stream:
        yield from (chunk.text for chunk in models.generate_content_stream(model=MODEL, contents=prompt))
    else:
        yield models.generate_content(model=MODEL, contents=prompt).text


@cache
def bedrock(url):
    import boto3
    from botocore.config import Config

    return boto3.client(
        "bedrock-runtime",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id=KEY,
        aws_secret_access_key=KEY,
        config=Config(retries={"total_max_attempts": 1}),
    )


def bedrock_converse(url, prompt, stream):
    request = {"modelId": MODEL, "messages": user([{"text": prompt}])}
    if not stream:
        yield bedrock(url).converse(**request)["output"]["message"]["content"][0]["text"]
        return
    for event in bedrock(url).converse_stream(**request)["stream"]:
        if "contentBlockDelta" in event:
            yield event["contentBlockDelta"]["delta"]["text"]


def bedrock_invoke(url, prompt, stream):
    body = json.dumps(
        {"anthropic_version": "bedrock-2023-05-31", "max_tokens": 1024, "messages": user(prompt)}
    )
    if not stream:
        yield json.load(bedrock(url).invoke_model(modelId=MODEL, body=body)["body"])["content"][0]["text"]
        return
    for event in bedrock(url).invoke_model_with_response_stream(modelId=MODEL, body=body)["body"]:
        # AWS's own samples index "chunk" without looking first.
        yield json.loads(event["chunk"]["bytes"]).get("delta", {}).get("text")


@cache
def ollama(url):
    from ollama import Client

    return Client(host=url)


def ollama_chat(url, prompt, stream):
    reply = ollama(url).chat(model=MODEL, messages=user(prompt), stream=stream)
    yield from (part.message.content for part in (reply if stream else [reply]))


def ollama_generate(url, prompt, stream):
    reply = ollama(url).generate(model=MODEL, prompt=prompt, stream=stream)
    yield from (part.response for part in (reply if stream else [reply]))


def agreeing(deltas, final_text):
    """Yields the deltas, then checks them against the message that a stream helper has put together."""
    text = ""
    for delta in deltas:
        text += delta
        yield delta
    assert final_text() == text, "the final message differs from the deltas"
