"""Runs each link's checks in the order in which a packet meets them, up to the first that fails."""

import asyncio
import socket
import ssl
from dataclasses import dataclass, field, replace

import anyio
from yarl import URL

from splitter.common.address import format_host_port, is_address
from splitter.common.errors import SplitterError, describe
from splitter.daemon.folders import folder_problem
from splitter.doctor.bbr import check_bbr
from splitter.doctor.finding import Finding, Level
from splitter.doctor.logins import LoginCheck
from splitter.doctor.packet_size import LEAST_IPV4_MTU, LEAST_IPV6_MTU, SizeSearch, check_packet_size
from splitter.doctor.padding import Padding
from splitter.doctor.paths import IPV6_FILTER, check_device, check_exits, check_route
from splitter.doctor.routing import NO_ROUTING, Route, Routing
from splitter.doctor.stream import check_stream_receiver
from splitter.doctor.subject import Subject
from splitter.links.auto import expand_auto
from splitter.links.parse import SOCKET_SCHEMES, STREAM_SCHEME
from splitter.links.spec import LinkSpec
from splitter.links.vpn import VpnWatch, far_host
from splitter.net.dial import Dialer
from splitter.net.resolver import Resolver
from splitter.net.tcp_info import billing_problem, read_tcp_info
from splitter.net.tls import client_context, describe_tls
from splitter.session.sockets.connection import Connection

PATIENCE_SECONDS = 5.0
# Linux's socket options for the path MTU, which Python's socket module lacks.
IP_MTU, IPV6_MTU = 14, 24
LARGEST_MAXSEG = 32767


async def examine(subject: Subject) -> dict[str, list[Finding]]:
    """Findings under the title of what they are about."""
    routing = Routing.find()
    vpns = VpnWatch()
    await vpns.look(subject.links)
    checks = await _check_links(expand_auto(vpns.apply(subject.links)), routing)
    checks += await _check_stand_ins(vpns, subject.links, checks, routing)
    general = [
        Finding(Level.WARNING if each.warns else Level.OK, "VPN", each.text + each.aside)
        for each in vpns.notices(subject.links)
    ]
    general += [
        Finding(Level.WARNING, "folder", f"{key}: {problem}")
        for key, folder in subject.folders.items()
        if (problem := folder_problem(folder))
    ]
    if any(link.monthly_cap for link in subject.links) and (problem := billing_problem()):
        general.append(Finding(Level.PROBLEM, "cap", problem))
    if routing is None:
        general.append(Finding(Level.WARNING, "route", NO_ROUTING))
    else:
        general += check_exits(routing, {check.spec: check.route for check in checks if check.route})
    sections = {f"link {check.spec.name}": check.findings for check in checks}
    return sections | ({"this machine": general} if general else {})


async def _check_links(specs: list[LinkSpec], routing: Routing | None) -> "list[LinkCheck]":
    checks = [LinkCheck(spec, routing) for spec in specs]
    async with anyio.create_task_group() as tasks:
        for check in checks:
            tasks.start_soon(check.run)
    return checks


async def _check_stand_ins(
    vpns: VpnWatch, specs: list[LinkSpec], checks: "list[LinkCheck]", routing: Routing | None
) -> "list[LinkCheck]":
    """Try each VPN that `auto` would fall back to. Where it works, the uplinks' failures are no problem."""
    added = []
    for host in vpns.choices:
        direct = [check for check in checks if far_host(check.spec) == host]
        if any(check.reached for check in direct):
            continue
        stand_ins = await _check_links(vpns.fall_back(host, specs), routing)
        added += stand_ins
        if any(check.reached for check in stand_ins):
            for check in direct:
                check.findings = [
                    replace(each, level=Level.WARNING) if each.level is Level.PROBLEM else each
                    for each in check.findings
                ]
    return added


@dataclass
class LinkCheck:
    spec: LinkSpec
    routing: Routing | None
    findings: list[Finding] = field(default_factory=list)
    route: Route | None = None
    reached: bool = False
    suspects: list[Finding] = field(default_factory=list)
    """Reported only if no reply comes, since a firewall's other rules may let it through."""

    async def run(self) -> None:
        via, routing, device = self.spec.via, self.routing, None
        try:
            login = LoginCheck(self.spec)
            url = await login.server()
        except SplitterError as error:
            self._note(Level.PROBLEM, "settings", str(error))
            return
        self.spec = login.spec
        if routing and via:
            device, finding = check_device(routing, via)
            self.findings.append(finding)
        if self._failed or not (targets := await self._resolve(url.raw_host or "")):
            return
        if routing:
            self.route, findings = check_route(routing, via, device, targets)
            self.suspects = [each for each in findings if each.topic == IPV6_FILTER]
            self.findings += [each for each in findings if each.topic != IPV6_FILTER]
        if self._failed:
            self.findings += self.suspects
        elif url.scheme == STREAM_SCHEME:
            self.findings.append(await check_stream_receiver(self.spec))
            self.reached = not self._failed
            self.findings += [] if self.reached else self.suspects
        else:
            await self._check_far_end(login, url)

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

    async def _check_far_end(self, login: LoginCheck, url: URL) -> None:
        # Use the smallest packets, so that a path that drops large ones is not blamed on TLS or the token.
        if (opened := await self._connect(url, LEAST_IPV4_MTU)) is None:
            return
        self.reached = True
        self._note(Level.OK, "connection", f"{_place(url)} answers")
        with opened:
            address, info, full = _peer(opened), read_tcp_info(opened), _full_packet(opened)
            smallest = LEAST_IPV6_MTU if opened.family == socket.AF_INET6 else LEAST_IPV4_MTU
            bbr = self._check_bbr(opened, address) if info and address else None
            # One connection serves all these checks: a receiver warns of any that ends before its handshake.
            connection = await self._check_tls(opened.dup(), url)
        if connection:
            try:
                self.findings += await login.check(connection, smallest)
            finally:
                connection.close("it was only a check")
        if info and address and full and not self._failed:
            search = SizeSearch(Padding(self.spec, url, address).send, smallest, full, info.rtt)
            self.findings.append(await check_packet_size(search, self.route.device if self.route else None))
        if bbr:
            self.findings.append(bbr)

    async def _connect(self, url: URL, packet_limit: int | None) -> socket.socket | None:
        dialer = Dialer(self.spec.via, packet_limit, self.spec.pin)
        try:
            return await dialer.connect(url.raw_host or "", url.port or 0, PATIENCE_SECONDS)
        except OSError as error:
            self._note(Level.PROBLEM, "connection", f"cannot reach {_place(url)}: {describe(error)}")
            self.findings += self.suspects if isinstance(error, TimeoutError) else []
            return None

    def _check_bbr(self, opened: socket.socket, address: str) -> Finding:
        via, source = self.spec.via, opened.getsockname()[0]
        device = self.route.device if self.route and via and not is_address(via) else None
        return check_bbr(
            opened,
            lambda: self.routing.unlock(address, source, device) if self.routing else [],
            spreads=self.spec.url.scheme in SOCKET_SCHEMES,
        )

    async def _check_tls(self, opened: socket.socket, url: URL) -> Connection | None:
        """Takes the socket over, and encrypts it if the URL says so."""
        tls = client_context(self.spec.ca_file) if url.scheme in ("tls", "https") else None
        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                transport, connection = await asyncio.get_running_loop().create_connection(
                    Connection, sock=opened, ssl=tls, server_hostname=url.raw_host if tls else None
                )
        except ssl.SSLCertVerificationError as error:
            hint = (
                f"it must be for the host in the URL, and be in {self.spec.ca_file} or signed by one there"
                if self.spec.ca_file
                else "if it is your own, name it in ca_file; it must be issued for the host in the URL"
            )
            self._note(Level.PROBLEM, "TLS", f"{describe_tls(error)}; {hint}")
        except ssl.SSLError as error:
            self._note(Level.PROBLEM, "TLS", describe_tls(error))
        except OSError:
            self._note(Level.PROBLEM, "TLS", f"no handshake: does {_place(url)} speak TLS?")
        else:
            if certificate := transport.get_extra_info("peercert"):
                self._note(Level.OK, "TLS", f"the certificate is trusted until {certificate['notAfter']}")
            return connection
        return None


def _full_packet(opened: socket.socket) -> int | None:
    """The largest packet that this machine would send on the connection's route."""
    option = (
        (socket.IPPROTO_IPV6, IPV6_MTU) if opened.family == socket.AF_INET6 else (socket.IPPROTO_IP, IP_MTU)
    )
    try:
        return min(opened.getsockopt(*option), LARGEST_MAXSEG)
    except OSError:
        return None


def _place(url: URL) -> str:
    return format_host_port(url.raw_host or "", url.port or 0)


def _peer(opened: socket.socket) -> str | None:
    """None if it has hung up already, which the later checks explain."""
    try:
        ip, _, *ipv6 = opened.getpeername()
    except OSError:
        return None
    return f"{ip}%{ipv6[1]}" if ipv6 and ipv6[1] else str(ip)
