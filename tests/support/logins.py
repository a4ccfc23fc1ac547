"""What a broker lets one login say, as heard by another."""

import asyncio

import aiomqtt


def topics_heard(port, speaker, listener, topics):
    """Each login is (username, password). The last topic must get through: all before it have then had their turn."""

    async def speak_and_listen():
        async with (
            aiomqtt.Client("127.0.0.1", port, username=listener[0], password=listener[1]) as listening,
            aiomqtt.Client("127.0.0.1", port, username=speaker[0], password=speaker[1]) as speaking,
        ):
            await listening.subscribe([(topic, 0) for topic in topics])
            for topic in topics:
                await speaking.publish(topic, b"test", qos=1)
            heard = []
            async for message in listening.messages:
                if message.payload == b"test":
                    heard.append(message.topic.value)
                if heard[-1:] == topics[-1:]:
                    return heard

    return asyncio.run(asyncio.wait_for(speak_and_listen(), 60))
