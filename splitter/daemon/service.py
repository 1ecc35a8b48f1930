"""The daemon's life: start, reload on SIGHUP, stop on SIGTERM, and keep systemd told."""

import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, closing

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import SplitterError, UsageError, describe
from splitter.common.log import log
from splitter.common.state import state_directory
from splitter.daemon.config import Config, load_config
from splitter.daemon.folders import SpoolLock, lock_state, prepare_folders
from splitter.daemon.notify import Notifier
from splitter.daemon.spool.report import spool_problem, spool_series, spool_status
from splitter.daemon.spool.spool import Spool
from splitter.engine.record import RoundRecord
from splitter.library.far_end import FarEnd
from splitter.links.auto import expand_auto
from splitter.live.sender import StreamSender, open_stream
from splitter.live.status import watch_session
from splitter.send.sender import Sender
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import gauge
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.tunnel import Tunnel, open_tunnel

DRAIN_SECONDS = 3.0
STATUS_SECONDS = 1.0


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._notifier = Notifier()
        self._telemetry = Telemetry("daemon", [link.name for link in expand_auto(config.links)])
        self._spool: Spool | None = None
        self._tunnel: Tunnel | None = None
        self._reload_refused = False
        self._next_status = 0.0
        self._telemetry.add_metrics(
            lambda: [
                gauge("splitter_config_reload_success", "0 after a refused reload.", not self._reload_refused)
            ]
        )

    async def run(self) -> None:
        config = self._config
        with ExitStack() as stack:
            signals = stack.enter_context(
                anyio.open_signal_receiver(signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
            )
            stack.enter_context(lock_state(state_directory()))
            prepare_folders(config)
            lock = stack.enter_context(closing(SpoolLock(config.spool.folder))) if config.spool else None
            async with self._telemetry.serving(config.metrics), AsyncExitStack() as running:
                sender = await self._start_sources(running, lock)
                self._notifier.ready(self._status())
                log.info("started", config=str(config.path), links=len(sender.links))
                await self._obey(signals, sender)
                await self._drain(signals)
        log.info("stopped")

    async def _start_sources(self, running: AsyncExitStack, lock: SpoolLock | None) -> Sender | StreamSender:
        config = self._config
        if config.stream is not None:
            live = await running.enter_async_context(
                open_stream(config.stream, config.links, config.policy, self._on_round, config.path)
            )
            watch_session(self._telemetry, live.session)
            return live
        far_end = FarEnd(config.links, config=config.path, lends_caps=True)
        sender = await running.enter_async_context(far_end.open(Sender, config.policy, self._on_round))
        if config.tunnel is not None:
            self._tunnel = await running.enter_async_context(open_tunnel(config.tunnel, sender.session))
            watch_streams(self._telemetry, self._tunnel.stats)
        sources = await running.enter_async_context(anyio.create_task_group())
        running.callback(sources.cancel_scope.cancel)
        sender.context.will_resume = True
        if config.spool and lock:
            sender.context.accepted_risks = config.spool.accepted_risks
            self._start_spool(Spool(config.spool, sender, lock.renew), sources)
        return sender

    def _start_spool(self, spool: Spool, tasks: TaskGroup) -> None:
        self._spool = spool
        self._telemetry.add_metrics(lambda: spool_series(spool))
        self._telemetry.add_status("spool", lambda: spool_status(spool))
        self._telemetry.add_health(lambda: spool_problem(spool))
        tasks.start_soon(spool.run)

    async def _obey(self, signals: AsyncIterator[signal.Signals], sender: Sender | StreamSender) -> None:
        """Return at the first signal that asks for a stop."""
        while await anext(signals) == signal.SIGHUP:
            self._notifier.reloading()
            try:
                self._apply(await anyio.to_thread.run_sync(load_config, self._config.path), sender)
            except (SplitterError, OSError) as error:
                self._reload_refused = True
                log.error("reload refused; the old config stays in force", cause=describe(error))
            else:
                self._reload_refused = False
                log.info("reloaded", links=len(sender.links))
            self._notifier.ready(self._status())

    def _apply(self, new: Config, sender: Sender | StreamSender) -> None:
        """All of the new config, or none of it."""
        old = self._config
        moved = {
            "source.spool": (old.spool and old.spool.folder) != (new.spool and new.spool.folder),
            "source.tunnel, or the ports of another forward": (old.tunnel and old.tunnel.ports)
            != (new.tunnel and new.tunnel.ports),
            "source.stream": old.stream != new.stream,
            "metrics.listen": old.metrics != new.metrics,
        }
        for key, changed in moved.items():
            if changed:
                raise UsageError(f"{new.path}: {key}: a reload cannot change this; restart the daemon")
        prepare_folders(new)
        sender.reconfigure(new.links, new.policy)
        if self._spool is not None and new.spool is not None and isinstance(sender, Sender):
            sender.context.accepted_risks = new.spool.accepted_risks
            moved_on = {link.url for link in old.links} != {link.url for link in new.links}
            self._spool.reconfigure(new.spool, new_destination=moved_on)
        if self._tunnel is not None and new.tunnel is not None:
            self._tunnel.settings = new.tunnel
        self._config = new

    async def _drain(self, signals: AsyncIterator[signal.Signals]) -> None:
        """Give the files under way a moment to finish; a second signal cuts it short."""
        self._notifier.stopping()

        async def hurry() -> None:
            while await anext(signals) == signal.SIGHUP:
                pass
            tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(hurry)
            if self._spool is not None:
                with anyio.move_on_after(DRAIN_SECONDS):
                    await self._spool.drain()
            tasks.cancel_scope.cancel()

    def _on_round(self, record: RoundRecord) -> None:
        self._telemetry.on_round(record)
        self._notifier.watchdog()
        if record.now >= self._next_status:
            self._next_status = record.now + STATUS_SECONDS
            self._notifier.status(self._status())

    def _status(self) -> str:
        parts = [self._telemetry.summary()]
        if self._spool is not None:
            census = self._spool.backlog.census
            parts.append(f"{census.files} in the spool")
            if census.set_aside:
                parts.append(f"{census.set_aside} set aside")
        if self._tunnel is not None:
            parts.append(f"{self._tunnel.stats.connections} in the tunnel")
        if self._reload_refused:
            parts.append("the last reload was refused")
        return "; ".join(parts)
