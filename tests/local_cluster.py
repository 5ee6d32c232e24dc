import logging

import distributed


def local_cluster(workers, threads_per_worker=1, **more):
    """Workers on loopback, with no dashboard and no fixed port."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads_per_worker,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **more,
    )
