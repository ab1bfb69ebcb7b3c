from concurrent.futures import Future

from varplan.core.engine.client import _in_order


def test_jobs_that_have_not_begun_are_dropped_when_nobody_listens():
    jobs = {number: Future() for number in (2, 0, 1)}
    jobs[0].set_result("first")
    jobs[1].set_running_or_notify_cancel()
    answers = _in_order(dict(jobs), lambda: None)
    assert next(answers) == "first"
    del answers
    assert [jobs[number].cancelled() for number in range(3)] == [False, False, True]
