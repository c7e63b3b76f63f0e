"""Every real job, by family."""

from benchmarks.jobs import (
    calibration,
    circuits,
    constrained,
    networks,
    operations,
    policies,
    simulators,
)
from benchmarks.jobs.further import calibration as further_calibration
from benchmarks.jobs.further import circuits as further_circuits
from benchmarks.jobs.further import networks as further_networks
from benchmarks.jobs.further import operations as further_operations
from benchmarks.jobs.further import policies as further_policies
from benchmarks.jobs.late import calibration as late_calibration
from benchmarks.jobs.late import circuits as late_circuits
from benchmarks.jobs.late import networks as late_networks
from benchmarks.jobs.late import operations as late_operations
from benchmarks.jobs.late import policies as late_policies

# The jobs that `auto` is designed against.
DESIGN = {
    "policies": policies.JOBS + further_policies.JOBS,
    "networks": networks.JOBS + further_networks.JOBS,
    "circuits": circuits.JOBS + further_circuits.JOBS,
    "calibration": calibration.JOBS + further_calibration.JOBS,
    "operations": operations.JOBS + further_operations.JOBS,
}
# Jobs written after its design is frozen go here, in the same form. They show whether
# it works beyond what it was tuned on, so they are reported apart.
LATE = {
    "policies": late_policies.JOBS,
    "networks": late_networks.JOBS,
    "circuits": late_circuits.JOBS,
    "calibration": late_calibration.JOBS,
    "operations": late_operations.JOBS,
}

# Jobs whose answers may have to meet limits, or be whole numbers.
CONSTRAINED = {
    "limits": {"limits": constrained.LIMITS},
    "integers": {"integers": constrained.INTEGERS},
}

STAGES = {
    "design": DESIGN,
    "late": LATE,
    "newsvendor": {"newsvendor": [operations.NEWSVENDOR]},
    "circuit": {"circuit": [circuits.DEEP]},
    "simulators": {"simulators": simulators.JOBS},
} | CONSTRAINED
BY_NAME = {
    job.name: job
    for families in STAGES.values()
    for jobs in families.values()
    for job in jobs
}
