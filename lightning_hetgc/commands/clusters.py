"""The paper's four clusters, as one relative speed per worker: its number of vCPUs."""

_WORKERS_BY_VCPUS = {
    "A": {2: 2, 4: 2, 8: 3, 12: 1},
    "B": {2: 2, 4: 4, 8: 8, 16: 2},
    "C": {2: 1, 4: 4, 8: 10, 12: 12, 16: 5},
    "D": {4: 4, 8: 20, 12: 18, 16: 16},
}

CLUSTERS: dict[str, tuple[float, ...]] = {
    name: tuple(float(vcpus) for vcpus, workers in sizes.items() for _ in range(workers))
    for name, sizes in _WORKERS_BY_VCPUS.items()
}
