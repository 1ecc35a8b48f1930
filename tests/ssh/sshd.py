"""A real sshd on the lab's far host."""

import subprocess

from tests.lab.link import FAR
from tests.programs import need


def start_sshd(lab, folder, address, port, **settings):
    """Return the ssh command that can log in to it. `folder` is the account's home."""
    for key in ("host", "user"):
        subprocess.run([need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True)
    (folder / "passwd").write_text(f"root:*:1:1::{folder}:/bin/sh\n")
    settings |= {
        "ListenAddress": f"{address}:{port}",
        "HostKey": folder / "host",
        "AuthorizedKeysFile": folder / "user.pub",
        "PidFile": "none",
        "StrictModes": "no",
    }
    # As root, sshd wants to switch to a second user, and the lab maps only one. So it runs as user 1 of a
    # namespace of its own, whose only account is that user.
    script = 'mount --bind "$0" /etc/passwd && exec unshare --map-user=1 --map-group=1 "$@"'
    options = [f"-o{key}={value}" for key, value in settings.items()]
    command = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        script,
        folder / "passwd",
        need("sshd"),
        "-De",
        "-f/dev/null",
    ]
    lab.far.wait_for_port(port, lab.far.popen([*command, *options]))
    known = folder / "known_hosts"
    known.write_text(f"{FAR},[{FAR}]:{port} {(folder / 'host.pub').read_text()}")
    alone = f"-F none -oIdentityAgent=none -oBatchMode=yes -oUserKnownHostsFile={known}"
    return f"{need('ssh')} {alone} -l root -i {folder / 'user'}"
