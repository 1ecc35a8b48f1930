"""A stream whose bit rate follows what the links can carry, as a video encoder's should.

far host:  splitter receive --listen tcp://0.0.0.0:7447 --forward 127.0.0.1:9000
here:      python follow_rate.py tcp://gw.example.org 127.0.0.1 9000 --via auto
"""

import argparse
import asyncio

import splitter

FRAMES_PER_SECOND = 50
# Rates are bytes a second.
LOWEST, FIRST, HIGHEST = 25_000, 125_000, 2_500_000


class Encoder:
    """Stands in for a real one."""

    rate: float = FIRST

    async def run(self, stream: splitter.Stream) -> None:
        while True:
            frame = bytes(round(self.rate / FRAMES_PER_SECOND))
            await asyncio.gather(stream.send(frame), asyncio.sleep(1 / FRAMES_PER_SECOND))


async def main(url: str, via: list[str], host: str, port: int) -> None:
    encoder = Encoder()
    async with (
        splitter.connect(url, via=via) as agent,
        await agent.open_stream(host, port) as stream,
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(encoder.run(stream))
        async for latest in agent.rounds():
            if latest.full:
                # Stay below what the links carry until the backlog is gone.
                encoder.rate = max(min(encoder.rate, 0.85 * latest.sending_rate), LOWEST)
            elif not latest.idle:
                # Links show how much more they can carry only when they are offered more.
                encoder.rate = min(1.03 * encoder.rate, HIGHEST)
            print(f"{encoder.rate * 8 / 1e6:.2f} Mbit/s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    parser.add_argument("--via", action="append", default=[])
    options = parser.parse_args()
    asyncio.run(main(options.url, options.via, options.host, options.port))
