"""Each row of the table of failures in docs/clusters.md has tests, which are named here."""

import re

from ..processes import ROOT

TESTS = {
    "SIGKILL, or a lost node": [
        "sigkill_at_random_moments",
        "no_shot_waits_over_twenty_seconds_to_be_saved",
        "swept_shots_go_to_the_workers_whole",
    ],
    "Ctrl-C, SIGTERM, SIGHUP, SIGUSR1, SIGUSR2 or SIGXCPU": [
        "a_signal_keeps_shots_that_were_not_yet_due_to_be_saved",
        "more_signals_do_not_cut_the_saving_short",
        "under_nohup_a_hangup_changes_nothing",
        "sigterm_ends_a_run_on_a_cluster",
    ],
    "SIGTERM or Ctrl-C in a script": [
        "sigterm_ends_a_script_once_it_has_saved",
        "the_callers_handler_is_called_for_sigterm",
    ],
    "Another job": [
        "another_job_is_refused_and_changes_nothing",
        "the_engine_the_precision_and_the_limit_of_trials_may_change",
    ],
    "A stale handle or an I/O error": [
        "a_transient_error_at_any_call_changes_nothing",
        "an_error_names_its_own_cause",
    ],
    "A full or read-only disk": [
        "a_full_disk_leaves_the_folder_valid",
        "an_error_names_its_own_cause",
    ],
    "A failure as the folder is started": ["a_first_write_that_stops_at_any_call_blocks_nothing"],
    "A chunk that is damaged, or cannot be read": [
        "a_damaged_chunk_is_reported_and_made_again",
        "a_chunk_that_cannot_be_read_is_made_again",
    ],
    "A checkpoint that is damaged, or cannot be read": [
        "a_damaged_checkpoint_is_only_lost_time",
        "a_checkpoint_that_cannot_be_read_is_only_lost_time",
    ],
    "A sum that fails [its self-check](paper.md#self-checks)": [
        "a_wrong_checkpoint_is_detected_and_summed_again",
        "a_sum_that_fails_twice_ends_the_run_and_leaves_the_folder_valid",
    ],
    "A temporary file of a killed process": [
        "a_run_removes_its_dead_drafts_and_reports_those_of_other_hosts"
    ],
    "A file that cannot be deleted": ["files_that_cannot_be_deleted_are_left"],
    "A missing or damaged matrix file": [
        "status_and_collect_agree_that_the_matrix_is_needed",
        "damage_to_the_manifest_or_the_matrix_costs_no_shots",
    ],
    "A Dask worker dies or is replaced": [
        "a_killed_worker_costs_only_its_tasks",
        "the_only_worker_is_replaced",
    ],
    "A Dask worker freezes, or a task hangs": [
        "a_frozen_workers_tasks_go_to_the_other",
        "an_overdue_task_is_sent_again_and_counts_once",
    ],
    "No Dask worker, or a silent scheduler": [
        "a_run_waits_for_its_first_worker",
        "silence_is_reported_and_the_work_is_saved",
    ],
    "A lost Dask scheduler": ["a_lost_scheduler_gives_one_error_and_keeps_the_shots"],
    "A task that kills every worker": [
        "a_task_that_cannot_succeed_ends_the_run",
        "a_task_that_kills_its_workers_ends_the_run",
    ],
}


def test_each_event_has_its_tests():
    table = (
        (ROOT / "docs/clusters.md")
        .read_text()
        .split("| What happens | Result |")[1]
        .split("\n\n")[0]
    )
    assert re.findall(r"^\| (.*?) \|", table, re.M) == list(TESTS)
    sources = "".join(path.read_text() for path in (ROOT / "tests/runs").glob("test_*.py"))
    defined = set(re.findall(r"^def test_(\w+)", sources, re.M))
    assert {name for names in TESTS.values() for name in names} <= defined
