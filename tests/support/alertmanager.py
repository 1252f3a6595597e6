"""A real Alertmanager on loopback."""

from pathlib import Path

from tests.support.data import program
from tests.support.processes import Server, free_port, http

SILENT = "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"


class Alertmanager(Server):
    def __init__(self, folder, settings=SILENT, web=None):
        """`web` is its web configuration: TLS, and who may log in."""
        port = free_port()
        folder = Path(folder) / f"alertmanager-{port}"
        folder.mkdir()
        (folder / "alertmanager.yml").write_text(settings)
        command = [
            program("prometheus-alertmanager", "alertmanager"),
            f"--config.file={folder / 'alertmanager.yml'}",
            f"--storage.path={folder}",
            f"--web.listen-address=127.0.0.1:{port}",
            "--cluster.listen-address=",
        ]
        if web:
            (folder / "web.yml").write_text(web)
            command.append(f"--web.config.file={folder / 'web.yml'}")
        super().__init__(command, port, folder / "log")
        self.url = f"http://127.0.0.1:{port}"

    def firing(self, **labels):
        """The alerts that have neither been resolved nor expired, and have these labels."""
        status, alerts = http(f"{self.url}/api/v2/alerts")
        assert status == 200, alerts
        return [alert for alert in alerts if labels.items() <= alert["labels"].items()]
