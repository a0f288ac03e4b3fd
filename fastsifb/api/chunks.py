"""Solves one chunk of a batch in the current thread. A failure becomes that problem's result."""

from time import perf_counter_ns
from typing import Any, NamedTuple

import numpy as np

from fastsifb.api.options import check_size, check_start
from fastsifb.api.solve import return_binding, solve_checked, take_binding
from fastsifb.kernels import codes
from fastsifb.methods.binding import Binding
from fastsifb.methods.engine import Engine, borrow, give_back
from fastsifb.methods.jobs import Job, new_job, run_jobs
from fastsifb.methods.plan import Plan
from fastsifb.methods.problem import Problem
from fastsifb.methods.result import Result, solved_result
from fastsifb.methods.settings import UNSUPERVISED, Settings, Supervision
from fastsifb.methods.status import Status
from fastsifb.methods.system import Outcome

Task = tuple[Problem, Any]  # a problem and its start


class Chunk(NamedTuple):
    tasks: list[Task]
    settings: Settings
    supervision: Supervision


def solve_chunk(chunk: Chunk) -> list[Result]:
    tasks, settings, supervision = chunk
    found = _solve_together(chunk) if len(tasks) > 1 and _is_plain(supervision) else [None] * len(tasks)
    return [
        result or _solve_alone(task, settings, supervision) for task, result in zip(tasks, found, strict=True)
    ]


def _is_plain(asked: Supervision) -> bool:
    return asked.target is None and asked._replace(threads=None, stop=None) == UNSUPERVISED


def _solve_alone(task: Task, settings: Settings, supervision: Supervision) -> Result:
    try:
        return solve_checked(*task, settings, supervision, perf_counter_ns())
    except Exception as error:
        return failed(task[0], settings, error)


def failed(problem: Problem, settings: Settings, error: BaseException) -> Result:
    message = f"{type(error).__name__}: {error}"
    result = Result(
        np.full(problem.n or 0, np.nan), Status.NUMERICAL_ERROR, message, settings.method, Outcome()
    )
    result.residuals, result.error = np.full(problem.m, np.nan), error
    return result


def _solve_together(chunk: Chunk) -> list[Result | None]:
    """The results of the tasks that compiled code can finish by itself, and None for the others."""
    bindings: dict[Problem, tuple[Binding, Plan]] = {}
    engines: dict[Plan, Engine] = {}
    jobs = [_prepare(task, chunk, bindings, engines) for task in chunk.tasks]
    run_jobs([job for job in jobs if job is not None])
    for engine in engines.values():
        give_back(engine)
    for problem, (binding, _) in bindings.items():
        if binding.control.error_type:  # Ctrl-C, since none of these problems runs a user's code
            binding.control.resolve(codes.RAISED)
        return_binding(problem, binding, chunk.settings)
    results: list[Result | None] = [None] * len(jobs)
    for k, job in enumerate(jobs):
        if job is not None and job.code == codes.SOLVED:
            results[k] = solved_result(
                job, bindings[chunk.tasks[k][0]][0], chunk.settings.method, 1e-9 * job.nanoseconds
            )
    return results


def _prepare(
    task: Task, chunk: Chunk, bindings: dict[Problem, tuple[Binding, Plan]], engines: dict[Plan, Engine]
) -> Job | None:
    problem, x0 = task
    try:
        x0 = check_start(problem, x0, chunk.supervision)
        n = check_size(problem, x0, chunk.supervision)
        if problem not in bindings:
            bindings[problem] = take_binding(problem, n, chunk.settings)
    except Exception:
        return None  # solving it alone reports this
    binding, plan = bindings[problem]
    if binding.n != n or binding.binder.calls_user:
        return None
    engine = engines.get(plan) or engines.setdefault(plan, borrow(plan))
    engine.run.pause = engine.run.has_target = 0
    binding.control.stop = chunk.supervision.stop
    if engine.needs_slopes:
        binding.binder.enable("derive")
    return new_job(engine, binding, np.zeros(n) if x0 is None else x0)
