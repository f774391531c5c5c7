"""Drives Django Channels on both layers of channels_redis, with their default settings."""

import asyncio

import django
from asgiref.testing import ApplicationCommunicator
from channels.exceptions import ChannelFull
from channels.generic.websocket import AsyncWebsocketConsumer
from channels.layers import channel_layers
from django.conf import settings
from harness import PATIENCE, URL, run

CHATS = ("first", "second", "third")
LAYERS = dict.fromkeys(("default", *CHATS), "core.RedisChannelLayer")
LAYERS["pubsub"] = "pubsub.RedisPubSubChannelLayer"


class Chat(AsyncWebsocketConsumer):
    groups = ("room",)

    async def receive(self, text_data):
        await self.channel_layer.group_send("room", {"type": "said", "text": text_data})

    async def said(self, event):
        await self.send(event["text"])


async def check_chat():
    """Each socket has a layer of its own, as in a process of its own."""
    chats = [type("Chat", (Chat,), {"channel_layer_alias": alias}) for alias in CHATS]
    sockets = [ApplicationCommunicator(chat.as_asgi(), {"type": "websocket"}) for chat in chats]
    for socket in sockets:
        await socket.send_input({"type": "websocket.connect"})
        assert (await socket.receive_output(PATIENCE))["type"] == "websocket.accept"
    for text in ("hello", "again"):
        await sockets[0].send_input({"type": "websocket.receive", "text": text})
        for socket in sockets:
            assert (await socket.receive_output(PATIENCE))["text"] == text
    # A consumer can miss its cancellation while it sends a command, with Redis too.
    client = channel_layers["default"].connection(0)
    while (await client.info("clients"))["blocked_clients"] < len(sockets):
        await asyncio.sleep(0.02)
    for socket in sockets:
        await socket.send_input({"type": "websocket.disconnect", "code": 1000})
        await socket.wait(PATIENCE)
    assert await client.exists("asgi:group:room") == 0


async def check_groups(alias):
    """Between two layers, as of two processes."""
    sender, receiver = channel_layers.make_backend(alias), channel_layers.make_backend(alias)
    stays, leaves = await receiver.new_channel(), await receiver.new_channel()
    for channel in (stays, leaves):
        await receiver.group_add("news", channel)
    # The pub/sub layer does not wait for its subscriptions to be confirmed.
    first = asyncio.ensure_future(receiver.receive(stays))
    while not first.done():
        await sender.group_send("news", {"type": "hello"})
        await asyncio.wait([first], timeout=0.5)

    async def next_of(channel):
        while (message := await receiver.receive(channel)) == {"type": "hello"}:
            pass
        return message["n"]

    for n in range(20):
        await sender.group_send("news", {"type": "item", "n": n})
    for channel in (stays, leaves):
        assert [await next_of(channel) for _ in range(20)] == list(range(20))
    await receiver.group_discard("news", leaves)
    await sender.group_send("news", {"type": "item", "n": "to the group"})
    await sender.send(leaves, {"type": "item", "n": "to one"})
    assert [await next_of(stays), await next_of(leaves)] == ["to the group", "to one"]
    await receiver.flush()
    await sender.flush()


async def check_capacity():
    layer = channel_layers["default"]
    for n in range(layer.capacity):
        await layer.send("tasks", {"type": "task", "n": n})
    try:
        await layer.send("tasks", {"type": "task"})
        raise AssertionError("a full channel takes a message")
    except ChannelFull:
        pass
    assert [(await layer.receive("tasks"))["n"] for _ in range(50)] == list(range(50))
    await layer.flush()
    assert await layer.connection(0).keys("asgi*") == []
    await layer.close_pools()


async def check_all():
    await check_chat()
    for alias in ("default", "pubsub"):
        await check_groups(alias)
    await check_capacity()


def main():
    settings.configure(
        CHANNEL_LAYERS={
            alias: {"BACKEND": f"channels_redis.{layer}", "CONFIG": {"hosts": [URL]}}
            for alias, layer in LAYERS.items()
        }
    )
    django.setup()
    asyncio.run(asyncio.wait_for(check_all(), PATIENCE))


if __name__ == "__main__":
    run(main)
