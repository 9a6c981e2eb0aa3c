"""Sites as threads, which agree on the columns of their tables."""

import threading
from concurrent.futures import ThreadPoolExecutor

from torchdec.data.internal import opened

RAW = {"encode": True, "missing": "fill", "skip_ids": True}


def agreed(paths, names=None, own=None, **options):
    """The sites' data, and all that they have told each other. `own` has further options for each site."""
    told, barrier = [[] for _ in paths], threading.Barrier(len(paths), timeout=30)

    def site(k):
        def gather(value):
            told[k].append(value)
            barrier.wait()
            return [each[len(told[k]) - 1] for each in told]

        file = opened(path=paths[k], **RAW | options | (own[k] if own else {}))
        file.agree(gather, names[k] if names else None)
        return file.data()

    def wake_the_others(job):
        if job.exception():
            barrier.abort()

    with ThreadPoolExecutor(len(paths)) as pool:
        jobs = [pool.submit(site, k) for k in range(len(paths))]
        for job in jobs:
            job.add_done_callback(wake_the_others)
    if faults := [job.exception() for job in jobs if job.exception()]:
        raise min(faults, key=lambda fault: isinstance(fault, threading.BrokenBarrierError))
    return [job.result() for job in jobs], str(told)
