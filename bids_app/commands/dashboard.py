"""Watch a study being processed, and review it, in a browser."""

import os
import re
import secrets
import socket
from contextlib import suppress
from pathlib import Path

from bids_app.arguments import Parser
from bids_app.dashboard.export import export_dashboard
from bids_app.dashboard.server import DashboardServer, is_loopback
from gyral.errors import MissingInputError, TemporaryError, UsageError

DEFAULT_PORT = 9095


def make_server(out_dir: Path, host: str, port: int, names: list[str]) -> DashboardServer:
    """Bind, and print the address to open."""
    token = os.environ.get("GYRAL_DASHBOARD_TOKEN", "")
    if token and not re.fullmatch(r"[A-Za-z0-9_-]{16,}", token):
        raise UsageError("GYRAL_DASHBOARD_TOKEN needs 16 or more letters, digits, - or _.")
    if not is_loopback(host):
        token = token or secrets.token_urlsafe(24)
        names = [*names, socket.gethostname()]
    try:
        server = DashboardServer(out_dir, host, port, token, names)
    except (OSError, OverflowError) as error:
        raise TemporaryError(
            f"Cannot listen on {host}:{port} ({error}); try another --port."
        ) from None
    shown = (
        socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    )
    query = f"?token={token}" if token else ""
    print(f"Dashboard: http://{shown}:{server.server_port}/{query}", flush=True)
    return server


def main(argv: list[str]) -> int:
    parser = Parser("gyral dashboard", __doc__)
    add = parser.add_argument
    add("out_dir", metavar="OUT_DIR", type=Path, help="The output folder of the participant level.")
    add("--port", type=int, default=DEFAULT_PORT, help="Default %(default)s; 0 picks a free one.")
    add(
        "--host",
        default="127.0.0.1",
        help="Address to listen on. Any but loopback takes a token: GYRAL_DASHBOARD_TOKEN, or a random one that is printed.",
    )
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="A further name or address under which browsers reach this machine.",
    )
    add("--export", type=Path, metavar="DIR", help="Write static files there, and serve nothing.")
    given = parser.parse_args(argv)
    if not given.out_dir.is_dir():
        raise MissingInputError(
            f"{given.out_dir} is not a folder; check the path, or start the run first."
        )
    if given.export:
        print(f"Dashboard: {export_dashboard(given.out_dir, given.export)}")
        return 0
    with (
        make_server(given.out_dir, given.host, given.port, given.allow_host) as server,
        suppress(KeyboardInterrupt),
    ):
        server.serve_forever()
    return 0
