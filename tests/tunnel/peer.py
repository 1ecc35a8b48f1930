"""libtorrent for a closed namespace: `peer.py TORRENT FOLDER tcp|utp [HOST PORT PROXY_PORT]`.

With a peer it seeds to that through a SOCKS proxy. Without, it listens on 6881 until it has the whole file,
and prints the seconds from its first bytes to its last.
"""

import sys
import time

import libtorrent


def main(torrent, folder, transport, host=None, port=None, proxy=None):
    closed = ("enable_dht", "enable_lsd", "enable_upnp", "enable_natpmp")
    settings = dict.fromkeys(closed, False) | {"dht_bootstrap_nodes": "", "min_reconnect_time": 1}
    settings |= {f"enable_outgoing_{each}": each == transport for each in ("tcp", "utp")}
    if host:
        settings |= {"proxy_type": 2, "proxy_hostname": "127.0.0.1", "proxy_port": int(proxy)}
    else:
        settings |= {"listen_interfaces": "127.0.0.1:6881"}
    session = libtorrent.session(settings, 0)
    parameters = libtorrent.load_torrent_file(torrent)
    parameters.save_path = folder
    parameters.flags &= ~(libtorrent.torrent_flags.auto_managed | libtorrent.torrent_flags.paused)
    handle, began = session.add_torrent(parameters), None
    while host or not handle.status().is_seeding:
        if host and not handle.status().num_peers:
            handle.connect_peer((host, int(port)))
        began = began or (handle.status().total_done and time.monotonic())
        time.sleep(0.1)
    print(time.monotonic() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
