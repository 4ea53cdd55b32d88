"""Running the group level."""

import logging
import shlex
import sys

from bids_app.arguments import Request
from bids_app.planning import study_settings
from bids_app.resources import available_cores, available_memory_gb
from bids_app.terminal import logging_to
from gyral.dataset.derivatives import check_outside_input
from gyral.dataset.jobs import job_path, new_job_name
from gyral.errors import UsageError
from workflows.engine.process import limited_threads

log = logging.getLogger(__name__)


def run_group(request: Request) -> int:
    study = study_settings(request)
    if request.dry_run or request.rerun or request.sessions or (request.model and request.subjects):
        raise UsageError(
            "--dry-run, --rerun and --session-label belong to the participant level, and a model "
            'chooses its people and sessions with "where".'
        )
    check_outside_input(request.out_dir, request.bids_dir)
    nprocs = study.run.nprocs or available_cores()
    log_file = job_path(request.out_dir, new_job_name()).with_suffix(".log")
    with logging_to(log_file), limited_threads(nprocs):
        log.debug("Command: %s", shlex.join(sys.argv))
        if request.model:
            from workflows.group.run import run_model

            mem_gb = study.run.mem_gb or available_memory_gb()
            reports = run_model(request.model, request.bids_dir, request.out_dir, nprocs, mem_gb)
        else:
            from workflows.overview.run import write_overview

            reports = [
                write_overview(request.bids_dir, request.out_dir, study.quality, request.subjects)
            ]
        for report in reports:
            log.info("Report: %s", report)
    return 0
