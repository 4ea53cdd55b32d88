"""The dashboard as static files: the page, snapshots and reports, and no image data."""

import shutil
from pathlib import Path

from bids_app.dashboard.details import details
from bids_app.dashboard.survey import Survey
from gyral.dataset.files import write_text
from gyral.errors import OutputError
from gyral.report.page import environment, write_page


def export_dashboard(out_dir: Path, target: Path) -> Path:
    index = target / "index.html"
    if index.exists() and b"gyral" not in index.read_bytes():
        raise OutputError(f"{index} is some other page; export into a folder of its own.")
    survey = Survey(out_dir)
    survey.refresh()
    # Scripts, not JSON, so that the export also opens straight from a disk.
    script = environment().from_string(
        "receiveDetails({{ name | tojson }}, {{ content | tojson }})"
    )
    for name in survey.states:
        content = details(survey, name)
        write_text(target / "data" / f"{name}.js", script.render(name=name, content=content))
        linked = [f"{name}.html", f"{name}/log/settings.json", f"{name}/log/versions.json"]
        for relative in (*linked, *(snapshot["path"] for snapshot in content["snapshots"])):
            if (out_dir / relative).exists():
                (target / "files" / relative).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(out_dir / relative, target / "files" / relative)
    return write_page(index, "dashboard.html", saved=survey.changes())
