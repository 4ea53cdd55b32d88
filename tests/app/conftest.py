import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from gyral.dataset.records import read_stamped, state_path
from tests.app import toy

SKIP = "--skip-bids-validation"


@dataclass
class ToyStudy:
    bids: Path
    out: Path
    orders: Path
    children: list

    def run(self, *flags, level="participant"):
        return toy.main([self.bids, self.out, level, "--nprocs", 2, SKIP, *flags])

    def start(self, *flags):
        """The same as a job of its own."""
        code = "import sys; from tests.app.toy import main; sys.exit(main(sys.argv[1:]))"
        command = [sys.executable, "-c", code, self.bids, self.out, "participant", SKIP, *flags]
        self.children.append(subprocess.Popen(command, cwd=Path(__file__).parents[2]))
        return self.children[-1]

    def states(self, subject):
        state = read_stamped(state_path(self.out, subject)) or {"steps": []}
        return {step["id"]: step["state"] for step in state["steps"]}

    def wait_until_running(self, subject, step_id):
        deadline = time.monotonic() + 120
        while self.states(subject).get(step_id) != "running":
            assert time.monotonic() < deadline
            time.sleep(0.1)


@pytest.fixture
def study(tmp_path, monkeypatch):
    root = tmp_path / "Müller lab"
    made = ToyStudy(toy.make_study(root / "raw data"), root / "out", root / "orders", [])
    made.orders.mkdir()
    monkeypatch.setenv("TOY_ORDERS", str(made.orders))
    yield made
    for child in made.children:
        child.kill()
        child.wait()
