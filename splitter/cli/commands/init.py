"""`splitter init`: pair a receiver with its senders, and set each up as a service."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

import click

from splitter.cli.options.forwards import forward_options, grant_options
from splitter.cli.options.shared import Command, Parsed, allow_read_option
from splitter.cli.running import run
from splitter.common.errors import SplitterError, UsageError
from splitter.common.places import CONFIG, ETC, find_config, own_folder
from splitter.common.text import printable
from splitter.install import pairing
from splitter.install.files import FOLDER, PlannedPath, create, describe_plan, missing
from splitter.install.paste import read_code
from splitter.install.receiver import (
    CERTIFICATE,
    KEY,
    TOKEN,
    listen_url,
    parse_host,
    receiver_identity,
    refuse_key_inside,
)
from splitter.install.sender import sender_files
from splitter.install.service import Service
from splitter.links.parse import LinkError, LinkWords, parse_links
from splitter.net.dial import AUTO
from splitter.net.uplinks import survey_devices
from splitter.tunnel.grants import Grants
from splitter.tunnel.settings import TunnelSettings
from splitter.wire.frames import DEFAULT_PORT

DIRECTORY = click.Path(path_type=Path, file_okay=False, readable=False)
# Whatever is made in the spool belongs to the service's group, whose members may drop files.
SHARED_FOLDER = 0o2775


@click.group("init")
def command() -> None:
    """Pair a receiver with its senders, and set each up as a service.

    \b
      splitter init receiver --host backup.example.org --systemd    # prints a pairing code
      splitter init sender --systemd                                # asks for it
    """


def _placing_options(subcommand: Command) -> Command:
    options = [
        click.option(
            "--config-dir",
            type=DIRECTORY,
            metavar="DIR",
            help=f"Where its files go.  [default: {ETC} for root, else ~/.config/splitter]",
        ),
        click.option("--systemd", is_flag=True, help="Also install, enable and start the service."),
        click.option(
            "--root",
            type=click.Path(path_type=Path, file_okay=False, exists=True, resolve_path=True),
            metavar="DIR",
            help="With --systemd: install into the system image at DIR, and start nothing.",
        ),
        click.option("--dry-run", is_flag=True, help="Say what would be written, and stop."),
    ]
    for option in reversed(options):
        subcommand = option(subcommand)
    return subcommand


@command.command()
@click.option(
    "--host", type=Parsed("host", parse_host), required=True, help="The name or address that senders reach."
)
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    default=DEFAULT_PORT,
    show_default=True,
    help="Its TCP port.",
)
@click.option(
    "--dir",
    "directory",
    type=DIRECTORY,
    metavar="DIR",
    help="Where files arrive.  [default: /srv/splitter for root, else ~/splitter-incoming]",
)
@allow_read_option
@grant_options
@_placing_options
def receiver(
    grants: Grants,
    allow_read: bool,
    host: str,
    port: int,
    directory: Path | None,
    config_dir: Path | None,
    systemd: bool,
    root: Path | None,
    dry_run: bool,
) -> None:
    """Make a token and a certificate, and print the pairing code.

    The code alone goes to standard output. It holds the token, so pass it on as you would a password. Nothing
    is overwritten: run this again to see the same code.
    """
    inbox = _absolute(directory or ("/srv/splitter" if os.geteuid() == 0 else "~/splitter-incoming"))
    folder, service = _placing("splitter-receive.service", inbox, config_dir, systemd, root)
    if allow_read:
        refuse_key_inside(inbox, folder / KEY)
    paired, planned = receiver_identity(folder, host, port)
    code, listen = pairing.encode(paired), listen_url(paired)
    planned.append(PlannedPath(service.place(inbox) if service else inbox, mode=FOLDER, for_service=True))
    allowed = [*["--allow-read"] * allow_read, *grants.flags]
    granted = {"GRANTS": " ".join(allowed)} if allowed else {}
    planned += service.files(LISTEN=listen, DIR=str(inbox), **granted) if service else []
    if not _install(planned, service, dry_run):
        return
    if not service:
        files = {"--token-file": TOKEN, "--cert-file": CERTIFICATE, "--key-file": KEY}
        flags = [word for flag, name in files.items() for word in (flag, str(folder / name))]
        _say(
            "",
            "Start the receiver with:",
            _shell("receive", "--listen", listen, "--dir", str(inbox), *flags, *allowed),
        )
    _say("", f"Let {'TCP and UDP' if grants.has_udp else 'TCP'} port {port} through the firewall.")
    _say("Then run `splitter init sender` on each sender, and give it this pairing code.")
    _say("Keep the code as secret as a password.", "")
    click.echo(code)


@command.command()
@click.option(
    "--via", multiple=True, metavar="DEVICE|ADDRESS", help="A way out. Repeats.  [default: every uplink]"
)
@click.option(
    "--spool",
    type=DIRECTORY,
    metavar="DIR",
    help="Files here are sent, then deleted.  [default: /var/spool/splitter for root, else ~/splitter-spool]",
)
@forward_options
@_placing_options
def sender(
    tunnel: TunnelSettings,
    via: Sequence[str],
    spool: Path | None,
    config_dir: Path | None,
    systemd: bool,
    root: Path | None,
    dry_run: bool,
) -> None:
    """Read a pairing code from standard input, write a config, and run the doctor.

    The config has a link for each uplink, and trusts only that receiver. Nothing is overwritten.
    """
    spool = _absolute(spool or ("/var/spool/splitter" if os.geteuid() == 0 else "~/splitter-spool"))
    folder, service = _placing("splitter.service", spool, config_dir, systemd, root)
    placed_spool = service.place(spool) if service else spool
    if Path(os.path.realpath(folder)).is_relative_to(os.path.realpath(placed_spool)):
        raise UsageError(
            f"--spool: the daemon would send and delete its own files in {folder}: choose another"
        )
    vias = via or _uplinks()
    paired = pairing.decode(read_code())
    if not via and _is_inside_vpn(paired.url):
        vias = [AUTO]
    try:
        links = parse_links([LinkWords(paired.url, each) for each in dict.fromkeys(vias)])
    except LinkError as error:
        raise UsageError(f"--{error.key}: {error}") from None
    planned = sender_files(folder, paired, [link.via or "" for link in links], spool, tunnel)
    planned.append(PlannedPath(placed_spool, mode=SHARED_FOLDER if service else FOLDER, for_service=True))
    planned += service.files() if service else []
    if not _install(planned, service, dry_run):
        return
    _say("", f"Files that you put in {spool} are sent to {paired.url}, and then deleted.")
    named = () if find_config() == folder / CONFIG else ("--config", str(folder / CONFIG))
    if not service:
        _say("Start the daemon with:", _shell("run", *named))
    if not root:
        _say(f"To send files and keep them, run `{_shell('send', *named, 'PATH').strip()}`.")
    _say("")
    _consult_doctor(folder / CONFIG)


def _absolute(path: Path | str) -> Path:
    absolute = os.path.abspath(os.path.expanduser(path))
    if not absolute.isprintable():
        raise UsageError(f"{absolute} cannot stand in a config: choose a name without control characters")
    return Path(absolute)


def _placing(
    unit: str, data: Path, config_dir: Path | None, systemd: bool, root: Path | None
) -> tuple[Path, Service | None]:
    """The folder for the config and the secrets, and the service if one is wanted."""
    if systemd:
        if config_dir:
            raise UsageError(f"--config-dir: the service reads {ETC}: leave out this or --systemd")
        service = Service(unit, data, root)
        service.check()
        return service.place(ETC), service
    if root:
        raise UsageError("--root applies only to --systemd")
    return _absolute(config_dir or (ETC if os.geteuid() == 0 else own_folder())), None


def _uplinks() -> list[str]:
    devices = survey_devices()
    if not (uplinks := [each.name for each in devices if each.left_out is None]):
        reasons = "".join(f"; {each.name}: {each.left_out}" for each in devices)
        raise UsageError(f"found no uplink: connect one, or name a device with --via{reasons}")
    _say(f"Uplinks: {', '.join(uplinks)}")
    return uplinks


def _is_inside_vpn(url: str) -> bool:
    """Then no uplink reaches it by itself."""
    from splitter.links.vpn import VpnWatch, Way

    watch = VpnWatch()
    run(lambda: watch.look(parse_links([LinkWords(url, AUTO)])))
    return any(choice.way is Way.THROUGH for choice in watch.choices.values())


def _install(planned: list[PlannedPath], service: Service | None, dry_run: bool) -> bool:
    """Announce the plan and carry it out. Returns False after a dry run."""
    absent = missing(planned)
    _say("This would:" if dry_run else "This will:")
    _say(*(f"  {line}" for line in [*describe_plan(planned, absent), *([service.plan] if service else [])]))
    if dry_run:
        return False
    create(absent)
    if service:
        # A folder that already holds somebody's files stays theirs.
        wanted = [each.path for each in planned if each.for_service]
        foreign = [path for path in wanted if path.is_dir() and any(path.iterdir())]
        service.enable(path for path in wanted if path not in foreign)
        _say(*(f"{path} keeps its owner: the user splitter must be able to write to it." for path in foreign))
    return True


def _consult_doctor(config: Path) -> None:
    # Imported here so that `init receiver` starts without the doctor.
    from splitter.cli.commands.doctor import report_on
    from splitter.doctor.subject import Subject, read_subject

    try:
        report_on(Subject(read_subject(config).links))
    except SplitterError as error:
        again = _shell("doctor", "--config", str(config)).strip()
        error.args = (f"{error}; the files are written, so mend that and check with: {again}",)
        raise


def _shell(*arguments: str) -> str:
    return f"  splitter {shlex.join(arguments)}"


def _say(*lines: str) -> None:
    for line in lines:
        click.echo(printable(line), err=True)
