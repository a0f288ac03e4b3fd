"""Solves many small problems in one call, so that a thread takes the GIL once for them all."""

import numpy as np

from fastsifb.kernels import codes
from fastsifb.kernels.arrays import Vector
from fastsifb.kernels.interpreter import nanoseconds
from fastsifb.kernels.jit import call, entry
from fastsifb.kernels.struct import Struct, Table, struct
from fastsifb.methods.binding import Binding
from fastsifb.methods.driver import BEGIN, advance
from fastsifb.methods.engine import Engine
from fastsifb.methods.run import Run
from fastsifb.methods.system import Outcome, System


@struct
class Job(Outcome):
    """One start of one system, with an outcome of its own. Jobs may share a run and a system."""

    run: Run
    system: System
    nanoseconds: int


@struct
class _Jobs(Struct):
    advance: int
    jobs: Table[Job]


def new_job(engine: Engine, binding: Binding, x0: Vector) -> Job:
    """The job takes x0 as its own, and leaves the answer there."""
    system = binding.system
    residuals, normals = np.empty(len(system.residuals)), np.empty(system.normals.shape)
    return Job(run=engine.run, system=system, x=x0, residuals=residuals, normals=normals)


def run_jobs(jobs: list[Job]) -> None:
    _run.run(_Jobs(advance=advance.address, jobs=Table(jobs)))


@entry
def _run(batch: _Jobs) -> int:
    for k in range(len(batch.jobs)):
        job, started = batch.jobs[k], nanoseconds()
        run, system = job.run, job.system
        own = system.x, system.residuals, system.normals
        system.x, system.residuals, system.normals = job.x, job.residuals, job.normals
        system.control.deadline, system.control.next_signal_check = 0, started + 20_000_000
        run.system, run.order, run.warm = system, BEGIN, 0
        job.code = call(batch.advance, run)
        system.x, system.residuals, system.normals = own
        job.nit, job.nfev, job.njev, job.nprox = system.nit, system.nfev, system.njev, system.nprox
        job.used_newton, job.at_floor = system.used_newton, system.at_floor
        job.nanoseconds = nanoseconds() - started
        if job.code == codes.RAISED or job.code == codes.CANCELLED:
            return job.code
    return codes.OK
