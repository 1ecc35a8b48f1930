"""Uploads a camera's frames as they are made. When the links fall behind, it drops frames and keeps up.

python upload_frames.py tls://backup.example.org --via auto
"""

import argparse
import asyncio
import os
from collections.abc import AsyncIterator

import splitter

FRAMES_PER_SECOND = 25
MOST_UNDER_WAY = 50


async def camera(count: int) -> AsyncIterator[tuple[str, bytes]]:
    """Stands in for a real one."""
    for number in range(count):
        yield f"frames/{number:06}.jpg", os.urandom(50_000)
        await asyncio.sleep(1 / FRAMES_PER_SECOND)


async def main(url: str, via: list[str], count: int) -> None:
    under_way: set[str] = set()

    async def upload(name: str, frame: bytes) -> None:
        try:
            await agent.send(frame, name, existing="keep-both")
        except splitter.DeliveryError as error:
            print(error)
        finally:
            under_way.remove(name)

    async with splitter.connect(url, via=via) as agent, asyncio.TaskGroup() as uploads:
        async for name, frame in camera(count):
            if len(under_way) < MOST_UNDER_WAY:
                under_way.add(name)
                uploads.create_task(upload(name, frame))
            else:
                print(f"{name}: dropped")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("--via", action="append", default=[])
    parser.add_argument("--frames", type=int, default=250)
    options = parser.parse_args()
    asyncio.run(main(options.url, options.via, options.frames))
