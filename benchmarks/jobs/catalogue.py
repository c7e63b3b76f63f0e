"""Every real job, by family."""

from benchmarks.jobs import calibration, circuits, networks, operations, policies

# The jobs that `auto` is designed against.
DESIGN = {
    "policies": policies.JOBS,
    "networks": networks.JOBS,
    "circuits": circuits.JOBS,
    "calibration": calibration.JOBS,
    "operations": operations.JOBS,
}
# Jobs written after its design is frozen go here, in the same form. They show whether
# it works beyond what it was tuned on, so they are reported apart.
LATE = {}

STAGES = {"design": DESIGN, "late": LATE}
BY_NAME = {
    job.name: job
    for families in STAGES.values()
    for jobs in families.values()
    for job in jobs
}
