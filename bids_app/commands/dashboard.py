"""Watch a study being processed, and review it, in a browser."""

from contextlib import suppress
from pathlib import Path

from bids_app.arguments import Parser
from bids_app.dashboard.export import export_dashboard
from bids_app.dashboard.launch import DEFAULT_PORT, make_server
from gyral.errors import MissingInputError


def main(argv: list[str]) -> int:
    parser = Parser("gyral dashboard", __doc__)
    add = parser.add_argument
    add("out_dir", metavar="OUT_DIR", type=Path, help="The output folder of the participant level.")
    add("--port", type=int, default=DEFAULT_PORT, help="Default %(default)s; 0 picks a free one.")
    add(
        "--host",
        default="127.0.0.1",
        help="Address to listen on. Any but loopback takes a token: "
        "GYRAL_DASHBOARD_TOKEN, or a random one that is printed.",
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
