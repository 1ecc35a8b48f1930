"""Makes a lab host's veths look like USB modems, in that host's own /sys/class/net."""

from tests.lab.host import program


class UsbPorts:
    def __init__(self, host, folder):
        self._bus, self._net = folder / "devices/usb1", folder / "net"
        self._bus.mkdir(parents=True)
        self._net.mkdir()
        # The root hub has a serial too, which a modem without one must not be given.
        (self._bus / "idVendor").write_text("1d6b\n")
        (self._bus / "serial").write_text("0000:00:14.0\n")
        host.run([program("mount"), "--bind", self._net, "/sys/class/net"])

    def plug(self, device, port, serial=None):
        """Call it before the device gets this name."""
        modem = self._bus / port
        (modem / f"{port}:1.4").mkdir(parents=True, exist_ok=True)
        (modem / "idVendor").write_text("2c7c\n")
        (modem / "serial").unlink(missing_ok=True)
        if serial:
            (modem / "serial").write_text(f"{serial}\n")
        (self._net / device).mkdir(exist_ok=True)
        (self._net / device / "device").unlink(missing_ok=True)
        (self._net / device / "device").symlink_to(modem / f"{port}:1.4")
