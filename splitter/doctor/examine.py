"""Every link's checks, in the order of a packet's way; each link stops at the first that it cannot pass."""

import asyncio
import ssl
from dataclasses import dataclass, field

import anyio

from splitter.common.address import format_host_port, is_address
from splitter.common.errors import SplitterError, describe
from splitter.daemon.claims import configured_folders, folder_problem
from splitter.daemon.config import Config
from splitter.doctor.finding import Finding, Level
from splitter.doctor.logins import Login
from splitter.doctor.paths import check_device, check_exits, check_route
from splitter.doctor.routing import Route, Routing
from splitter.links.spec import LinkSpec
from splitter.net.dial import Dialer
from splitter.net.resolver import Resolver
from splitter.net.tls import client_context, describe_tls

PATIENCE_SECONDS = 5.0


async def examine(config: Config) -> dict[str, list[Finding]]:
    """Findings under the title of what they are about."""
    routing = Routing.find()
    checks = [LinkCheck(spec, routing) for spec in config.links]
    async with anyio.create_task_group() as tasks:
        for check in checks:
            tasks.start_soon(check.run)
    general = [
        Finding(Level.WARNING, "folder", f"{key}: {problem}")
        for key, folder in configured_folders(config).items()
        if (problem := folder_problem(folder))
    ]
    if routing is None:
        general.append(Finding(Level.WARNING, "route", "not checked: that needs Linux and iproute2's `ip`"))
    else:
        general += check_exits(routing, {check.spec: check.route for check in checks if check.route})
    sections = {f"link {check.spec.name}": check.findings for check in checks}
    return sections | ({"this machine": general} if general else {})


@dataclass
class LinkCheck:
    spec: LinkSpec
    routing: Routing | None
    findings: list[Finding] = field(default_factory=list)
    route: Route | None = None

    async def run(self) -> None:
        via, routing, device = self.spec.via, self.routing, None
        try:
            login = Login(self.spec)
            url = await login.server()
        except SplitterError as error:
            self._note(Level.PROBLEM, "settings", str(error))
            return
        self.spec = login.spec
        host, port = url.raw_host or "", url.port or 0
        if routing and via:
            device, finding = check_device(routing, via)
            self.findings.append(finding)
        if self._failed or not (targets := await self._resolve(host)):
            return
        if routing:
            self.route, findings = check_route(routing, via, device, targets)
            self.findings += findings
        if not self._failed:
            await self._connect(host, port, secure=url.scheme in ("tls", "https"))
        if not self._failed:
            self.findings.append(await login.check())

    @property
    def _failed(self) -> bool:
        return any(each.level is Level.PROBLEM for each in self.findings)

    def _note(self, level: Level, topic: str, text: str) -> None:
        self.findings.append(Finding(level, topic, text))

    async def _resolve(self, host: str) -> list[str]:
        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                addresses = [each.ip for each in await Resolver(host).addresses()]
        except TimeoutError:
            self._note(Level.PROBLEM, "DNS", f"cannot resolve {host}: the name server does not answer")
        except OSError as error:
            self._note(Level.PROBLEM, "DNS", describe(error))
        else:
            if not is_address(host):
                self._note(Level.OK, "DNS", f"{host} is {', '.join(addresses)}")
            return addresses
        return []

    async def _connect(self, host: str, port: int, *, secure: bool) -> None:
        place = format_host_port(host, port)
        try:
            opened = await Dialer(self.spec.via).connect(host, port, PATIENCE_SECONDS)
        except OSError as error:
            self._note(Level.PROBLEM, "connection", f"cannot reach {place}: {describe(error)}")
            return
        self._note(Level.OK, "connection", f"{place} answers")
        if not secure:
            opened.close()
            return
        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                transport, _ = await asyncio.get_running_loop().create_connection(
                    asyncio.Protocol, sock=opened, ssl=client_context(self.spec.ca_file), server_hostname=host
                )
        except ssl.SSLCertVerificationError as error:
            hint = "if it is your own, name it in ca_file; it must be issued for the host in the URL"
            self._note(Level.PROBLEM, "TLS", f"{describe_tls(error)}; {hint}")
        except ssl.SSLError as error:
            self._note(Level.PROBLEM, "TLS", describe_tls(error))
        except OSError:
            self._note(Level.PROBLEM, "TLS", f"no handshake: does {place} speak TLS?")
        else:
            expiry = transport.get_extra_info("peercert")["notAfter"]
            transport.abort()
            self._note(Level.OK, "TLS", f"the certificate is trusted until {expiry}")
